"""Numba kernels: arrays in, arrays out. They check no index, so callers must."""
