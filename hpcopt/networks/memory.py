"""This module estimates the memory that a network's solve adds to the packed data."""

from __future__ import annotations

from hpcopt.networks.objective import NetworkObjective
from hpcopt.optimize.memory import history_bytes
from hpcopt.optimize.options import SolverOptions

_ENTRY_BYTES = 128  # for each entry of a vector: three points, a direction, the penalty and ids
_LOCAL_BYTES = 32  # for each weight that a partition uses: coming in, and its sums going out


def solve_bytes(objective: NetworkObjective, options: SolverOptions) -> float:
    """Return the bytes that this rank needs for the solver's vectors."""
    for_vectors = objective.space.size * (_ENTRY_BYTES + history_bytes(options))
    return for_vectors + _LOCAL_BYTES * objective.network.size * len(objective.partitions.own)
