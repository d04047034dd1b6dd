"""This package reads and writes files: text, tables, stores and ratings."""
