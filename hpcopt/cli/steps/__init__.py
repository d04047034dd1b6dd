"""These are the steps that several commands take, or that are too long for a command's file."""
