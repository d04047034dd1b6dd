"""A line search chooses how far to step along a direction."""
