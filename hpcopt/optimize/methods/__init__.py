"""These methods work on any smooth objective."""
