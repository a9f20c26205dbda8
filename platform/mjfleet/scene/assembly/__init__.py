"""From model files to one compiled scene."""
