"""A checkpoint saves a solve, so that another run can take it up."""
