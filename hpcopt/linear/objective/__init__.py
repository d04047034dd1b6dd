"""This package holds the objective of a linear model, its preconditioners and its proof."""
