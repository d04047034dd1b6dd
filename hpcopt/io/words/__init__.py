"""This package compares, numbers and hashes many short texts, without a Python object for each."""
