"""What a scene measures."""
