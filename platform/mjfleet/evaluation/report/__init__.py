"""What an evaluation shows and writes."""
