"""This package lists the best items for users, and writes such lists to files."""
