"""Soft actor-critic (Haarnoja et al. 2018), for many worlds at once."""
