"""This package reads and stores ratings."""
