"""Searches for the mildest conditions under which a policy fails."""
