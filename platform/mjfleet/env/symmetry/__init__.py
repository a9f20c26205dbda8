"""The left-right mirror of a task: derived from its model, stated by its terms, and checked against its physics."""
