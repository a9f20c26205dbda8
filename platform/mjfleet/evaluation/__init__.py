"""Matrices of episodes, their statistics, and reports."""
