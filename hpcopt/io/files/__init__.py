"""This package finds input files, shares them among the ranks, and lets all ranks write."""
