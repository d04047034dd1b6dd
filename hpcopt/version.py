"""This module holds the version of hpcopt."""

__version__ = "0.1.0"
