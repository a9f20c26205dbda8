"""Model files of each kind, read into an `MjSpec`."""
