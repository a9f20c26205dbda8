"""Entities that differ from world to world."""
