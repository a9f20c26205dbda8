"""Run folders and checkpoints, at a path or a URL."""
