"""Terms that make a robot follow clips."""
