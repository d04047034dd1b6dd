"""This package holds the ranks and threads: the communicator, vector spaces and launching."""
