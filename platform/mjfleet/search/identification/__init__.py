"""Fits randomization terms to logs of a real robot."""
