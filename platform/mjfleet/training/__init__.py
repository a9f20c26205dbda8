"""The driver, its rounds and its learners."""
