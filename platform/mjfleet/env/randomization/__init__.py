"""Domain randomization: one engine, driven by a table of parameters."""
