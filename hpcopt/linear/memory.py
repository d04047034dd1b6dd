"""This module estimates the memory that a solve adds to the packed data."""

from __future__ import annotations

from hpcopt.backends.partitions import Partitions
from hpcopt.optimize.options import SolverOptions

# Bytes for each entry of a vector: two points, a direction, a preconditioner and temporaries.
_ENTRY_BYTES = 96
_COLUMN_BYTES = 16  # for each column of a partition: the weights coming in and the sums going out
_ROW_BYTES = 72  # the margins and their derivatives, at two points and along a line
_DEFAULT_PAIRS = {"mixed-lbfgs": 8, "lbfgs": 5}
_LEAST_SPAN = 24


def solve_bytes(partitions: Partitions, options: SolverOptions) -> float:
    """Return the bytes that this rank needs for the solver's vectors and the rows' values."""
    stored = 2 * (options.history or _DEFAULT_PAIRS.get(options.solver, 0))
    if options.solver == "fadl":
        stored += _LEAST_SPAN if options.subspace is None else options.subspace
    for_vectors = partitions.space.size * (_ENTRY_BYTES + stored * (4 if options.float32 else 8))
    return for_vectors + sum(
        _COLUMN_BYTES * partition.width + _ROW_BYTES * partition.targets.size
        for partition in partitions.own
    )
