"""This module estimates the memory that a solve adds to the packed data."""

from __future__ import annotations

from hpcopt.backends.columns import is_dense
from hpcopt.backends.partitions import Partitions
from hpcopt.io.shape import Shape
from hpcopt.optimize.memory import history_bytes
from hpcopt.optimize.options import SolverOptions

# Bytes for each entry of a vector: two points, a direction, a preconditioner and temporaries.
_ENTRY_BYTES = 96
_COLUMN_BYTES = 16  # for each column of a partition: the weights coming in and the sums going out
_ROW_BYTES = 72  # the margins and their derivatives, at two points and along a line
_SOLVED_ROW_BYTES = 100  # for each of all rows, in a method that gathers them


def solve_bytes(partitions: Partitions, options: SolverOptions, shape: Shape) -> float:
    """Return the bytes that this rank needs for the solver's vectors and the rows' values."""
    needed = partitions.space.size * (_ENTRY_BYTES + history_bytes(options))
    if options.solver in ("dual-cd", "gram", "working-set"):
        entry_bytes = 4 if is_dense(shape, shape.features) else 7  # as some have no value
        needed += entry_bytes * shape.nonzeros + _SOLVED_ROW_BYTES * shape.rows
    return needed + sum(
        _COLUMN_BYTES * partition.width + _ROW_BYTES * partition.targets.size
        for partition in partitions.own
    )
