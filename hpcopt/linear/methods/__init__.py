"""These methods need more of a linear objective than the protocols of `optimize` offer."""
