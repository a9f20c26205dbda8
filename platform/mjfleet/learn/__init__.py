"""Policies and how they learn. This layer knows tensors only."""
