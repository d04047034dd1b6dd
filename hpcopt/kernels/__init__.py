"""This package compiles and caches the kernels, which live in the files named `*kernels.py`.

A kernel takes arrays and fills arrays. It checks no index, so its caller must.
"""
