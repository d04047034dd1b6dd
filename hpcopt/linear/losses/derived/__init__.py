"""This package derives a loss's kernels from its formula, by arithmetic on power series."""
