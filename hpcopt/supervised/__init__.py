"""This package holds what linear models and networks share: labels, scaling and metrics."""
