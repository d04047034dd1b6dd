"""These are the layouts of a block of rows in memory, each beside its kernels."""
