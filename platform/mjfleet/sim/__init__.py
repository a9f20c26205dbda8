"""Batches of physics worlds behind one contract. This layer knows no robots and no tasks."""
