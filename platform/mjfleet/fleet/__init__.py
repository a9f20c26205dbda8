"""Shards, their placement, and the rounds of a run. The only layer that imports Ray."""
