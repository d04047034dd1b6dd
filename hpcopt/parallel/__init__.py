"""Ranks and threads: the communicator, its counters and the launch guards."""
