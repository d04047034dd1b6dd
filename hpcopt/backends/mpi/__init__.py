"""This back end holds the data on MPI ranks, or in one process."""
