"""Episodes as one table of named columns over time."""
