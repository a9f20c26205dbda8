"""What there is to run on, and which actors a fleet gets."""
