"""This module holds the version of hpcopt."""

__version__ = "0.2.0"
