"""Terms for a hand that turns an object."""
