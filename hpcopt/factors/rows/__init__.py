"""This package does the work on rows of ratings: gradients, solves and line searches."""
