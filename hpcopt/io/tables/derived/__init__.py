"""Derived features come from dates, free text, empty cells and pairs of columns."""
