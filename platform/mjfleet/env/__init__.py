"""The decision process: managers, their terms, and randomization."""
