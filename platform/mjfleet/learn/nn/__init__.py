"""What policies and critics are built from, and trained with."""
