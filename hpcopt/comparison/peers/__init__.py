"""This package sets each peer to minimise hpcopt's objective. One that cannot do so says why."""
