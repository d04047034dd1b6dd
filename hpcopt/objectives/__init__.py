"""Functions to minimise. `protocols` is all that a solver may know of them."""
