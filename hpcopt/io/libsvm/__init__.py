"""This package reads and writes LIBSVM text."""
