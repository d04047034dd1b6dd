"""This module gathers rows or columns from all partitions, in float32, on every rank.

Each rank writes its own entries into an array of zeros, and an Allreduce completes the array.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from hpcopt.backends.partitions import Partitions
from hpcopt.linear.coordinate import descent_kernels
from hpcopt.linear.objective.smooth import LinearPoint
from hpcopt.matrices import packing_kernels
from hpcopt.matrices.csr import CsrMatrix
from hpcopt.matrices.dense import DenseMatrix
from hpcopt.matrices.extensions import WithConstant, stored
from hpcopt.matrices.partition import Partition
from hpcopt.matrices.sparse import index_type
from hpcopt.parallel.tasks import PerPartition

Array = np.ndarray
T = TypeVar("T")


class Lines(NamedTuple):
    """These are rows or columns of a matrix. Line k has the entries from starts[k] to stops[k]."""

    starts: Array
    stops: Array
    indices: Array | None  # None if every line is dense
    values: Array | None  # None if all are 1


class Gatherer:
    """A gatherer numbers the rows of all partitions, one partition after another.

    It numbers the columns in the order of their ids, so that a constant column comes last.
    """

    def __init__(self, partitions: Partitions) -> None:
        self.own, self.space = partitions.own, partitions.space
        self.comm, self.threads = self.space.comm, self.space.threads
        self.n_outputs = self.space.n_outputs
        self.width = self.space.width // self.n_outputs
        self.count = partitions.count
        summaries = partitions.gather(_summary)
        self.first_rows = np.cumsum([0, *(summary.rows for summary in summaries)])
        self.first_entries = np.cumsum([0, *(summary.entries for summary in summaries)])
        self.rows, self.entries = int(self.first_rows[-1]), int(self.first_entries[-1])
        self.is_dense = any(summary.is_dense for summary in summaries)
        self.has_values = any(summary.has_values for summary in summaries)
        self.constant_column = None if self.own[0].constant is None else self.width - 1
        self.constant = max(summary.constant for summary in summaries)  # its value, or 0
        # These number the columns of this rank's vectors and matrices, if it has only some.
        self.held: Array | None = None
        self.touched: Array | None = None
        if not self.space.is_whole:
            (run,), each = self.space.runs, self.n_outputs
            numbers = self.space.from_order(np.arange(run.start, run.stop) // each * 1.0)
            self.held = numbers[::each].astype(np.uint32)
            self.touched = self.space.spread(numbers)[::each].astype(np.uint32)

    def blocks(self, partition: Partition) -> Iterator[tuple[slice, Any]]:
        """Yield each stored matrix of a partition, with its rows' numbers among all rows."""
        first = int(self.first_rows[partition.number])
        for _, matrix in partition.blocks:
            yield slice(first, first + matrix.rows), stored(matrix)
            first += matrix.rows

    def by_output(self, values_of: Callable[[Partition], Array]) -> Array:
        """Return values that the partitions have for each row, as a table of outputs by rows."""
        table = np.zeros((self.n_outputs, self.rows))
        for partition in self.own:
            table[:, self._rows_of(partition)] = values_of(partition).reshape(-1, self.n_outputs).T
        return self.comm.sum(table)

    def shares_of(self, table: Array) -> PerPartition:
        """Return each own partition's part of a table that `by_output` could have made."""
        return PerPartition({p.number: table[:, self._rows_of(p)].T.ravel() for p in self.own})

    def duals_and_margins(
        self, duals: PerPartition | None, point: LinearPoint
    ) -> tuple[Array, Array]:
        """Return tables of some duals and of the margins of the point that they stand for.

        Without any, they are zero: a warm start's slopes are good duals only at the optimum.
        """
        if duals is None:
            return np.zeros((self.n_outputs, self.rows)), self.by_output(_offsets)
        margins = self.by_output(lambda partition: point.state.on(partition).margins)
        return self.by_output(lambda partition: duals[partition.number]), margins

    def side_by_side(self, solve: Callable[[int], T]) -> list[tuple[int, T]]:
        """Share the outputs among the ranks and threads. Return this rank's, with their results."""
        outputs: Sequence[int] = range(self.comm.rank, self.n_outputs, self.comm.size)
        waiting = iter(outputs)  # A thread takes the next one as soon as it is free.
        shares = self.threads.map(
            lambda _: [(output, solve(output)) for output in waiting],
            range(min(len(outputs), self.threads.count)),
        )
        return [pair for share in shares for pair in share]

    def all_rows(self) -> tuple[Lines, Array]:
        """Return all rows, without the constant column, and their squared lengths."""
        offsets, norms = np.zeros(self.rows + 1, np.uint64), np.zeros(self.rows)
        indices: Array = np.zeros(0 if self.is_dense else self.entries, index_type(self.width))
        values = np.zeros(self.entries if self.has_values else 0, np.float32)
        lines = Lines(
            starts=offsets[:-1],
            stops=offsets[1:],
            indices=None if self.is_dense else indices,
            values=values if self.has_values else None,
        )

        def copy(partition: Partition) -> None:
            first = int(self.first_entries[partition.number])
            for rows, matrix in self.blocks(partition):
                if self.is_dense:
                    own = np.arange(rows.start, rows.stop + 1, dtype=np.uint64) * matrix.width
                    values[own[0] : own[-1]] = matrix.exact.ravel()
                else:
                    own = matrix.pattern[0] + np.uint64(first)
                    places, first = slice(first, int(own[-1])), int(own[-1])
                    indices[places] = self._numbers(matrix.pattern[1])
                    values[places] = 1 if matrix.values.stored is None else matrix.values.stored
                lines.stops[rows] = own[1:]
                descent_kernels.square_norms(own, lines.values, norms[rows])

        self.threads.map(copy, self.own)
        for array in offsets, indices, values, norms:
            self.comm.sum(array)
        return lines, norms

    def dense_rows(self) -> Array:
        """Return all rows as a table, without the constant column."""
        table = np.zeros((self.rows, self.width - (self.constant_column is not None)), np.float32)

        def copy(partition: Partition) -> None:
            for rows, matrix in self.blocks(partition):
                if self.is_dense:
                    table[rows] = matrix.exact
                else:
                    offsets, columns = matrix.pattern
                    entries = offsets, self._numbers(columns), matrix.values.stored
                    packing_kernels.densify(*entries, np.arange(matrix.rows), table[rows])

        self.threads.map(copy, self.own)
        return self.comm.sum(table)

    def _numbers(self, columns: Array) -> Array:
        return columns if self.touched is None else self.touched[columns]

    def _rows_of(self, partition: Partition) -> slice:
        return slice(*self.first_rows[partition.number : partition.number + 2])


class _Summary(NamedTuple):
    rows: int
    entries: int
    is_dense: bool
    has_values: bool
    constant: float


def _offsets(partition: Partition) -> Array:
    return np.zeros(partition.costs.size) if partition.offsets is None else partition.offsets


def _summary(partition: Partition) -> _Summary:
    matrices = [stored(matrix) for _, matrix in partition.blocks]
    sparse = [matrix for matrix in matrices if isinstance(matrix, CsrMatrix)]
    dense = [matrix for matrix in matrices if isinstance(matrix, DenseMatrix)]
    constants = [matrix.value for _, matrix in partition.blocks if isinstance(matrix, WithConstant)]
    return _Summary(
        rows=sum(matrix.rows for matrix in matrices),
        entries=sum(matrix.pattern[1].size for matrix in sparse) + sum(m.exact.size for m in dense),
        is_dense=bool(dense),
        has_values=bool(dense) or any(matrix.values.stored is not None for matrix in sparse),
        constant=max(constants, default=0.0),
    )
