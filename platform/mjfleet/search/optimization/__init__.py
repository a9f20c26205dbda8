"""Searches for the body and the controller that score best."""
