"""Searches over the fleet: candidates are scored in batches of worlds, a round at a time."""
