"""Measures what mjfleet adds to the cost of the physics."""
