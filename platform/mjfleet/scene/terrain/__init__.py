"""The ground: its config, its patches, and its state at run time."""
