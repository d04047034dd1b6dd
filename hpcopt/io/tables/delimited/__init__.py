"""This package reads CSV and its relatives."""
