"""From the entities' parts to one compiled scene."""
