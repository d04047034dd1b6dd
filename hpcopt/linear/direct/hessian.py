"""This module forms the Hessian X.T @ D @ X of data with few columns, in one pass.

No row has two of the columns that encode one category, so their block of the Hessian is diagonal.
The longest such run of columns is the tail, and the others are the head. That makes an arrowhead
matrix, of which only the head's Schur complement needs factoring.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from hpcopt.backends.columns import FEW
from hpcopt.backends.partitions import Partitions
from hpcopt.io.rows import Rows
from hpcopt.linear.direct import kernels
from hpcopt.linear.objective.tasks import RowState
from hpcopt.matrices.csr import CsrMatrix
from hpcopt.matrices.extensions import WithConstant, stored
from hpcopt.matrices.partition import Partition
from hpcopt.parallel.tasks import RowCache, Sum
from hpcopt.parallel.threads import Threads

Array = np.ndarray

_LEAST_TAIL = 64
_BLOCK_ENTRIES = 1 << 16  # of scaled dense rows, which BLAS then finds in L2
_SINGULAR = 1e-14  # of a diagonal entry, which is added to it
_NUMPY_UP_TO = 400  # columns. Importing SciPy takes longer than factoring so many.


class Arrowhead(NamedTuple):
    """This is the symmetric matrix [[A, B.T], [B, diag(diagonal)]], where `table` is A above B."""

    table: Array
    diagonal: Array

    def times(self, v: Array) -> Array:
        head = self.table.shape[1]
        tail = self.table[head:] @ v[:head] + self.diagonal * v[head:]
        return np.concatenate([v @ self.table, tail])

    def copy(self) -> Arrowhead:
        return Arrowhead(self.table.copy(), self.diagonal.copy())

    def whole_diagonal(self) -> Array:
        return np.concatenate([self.table.diagonal(), self.diagonal])

    def add_to_diagonal(self, added: Array) -> None:
        head = np.arange(self.table.shape[1])
        self.table[head, head] += added[: head.size]
        self.diagonal[:] += added[head.size :]

    def among(self, is_kept: Array) -> Arrowhead:
        head = self.table.shape[1]
        table = self.table[is_kept].compress(is_kept[:head], axis=1)
        return Arrowhead(table, self.diagonal[is_kept[head:]])

    def inverse(self, threads: Threads) -> Callable[[Array], Array]:
        """Factor the matrix, and return a function that multiplies by its inverse."""
        head = self.table.shape[1]
        border, diagonal = self.table[head:], self.diagonal

        def eliminated(rows: slice) -> Array:
            scaled = border[rows] / np.sqrt(diagonal[rows, None])
            return scaled.T @ scaled

        schur = self.table[:head]
        if diagonal.size:
            parts = [slice(k, None, threads.count) for k in range(threads.count)]
            schur = schur - sum(threads.map(eliminated, parts))
        solve_head = inverse_of(schur, self.table.diagonal() ** -0.5)

        def solve(v: Array) -> Array:
            first = solve_head(v[:head] - (v[head:] / diagonal) @ border)
            return np.concatenate([first, (v[head:] - border @ first) / diagonal])

        return solve


class ColumnOrder(NamedTuple):
    """This is the order of the columns in an arrowhead matrix."""

    columns: Array  # the head's, and then the tail's
    head: int
    is_dense: bool

    @staticmethod
    def of(partitions: Partitions) -> ColumnOrder:
        """Find the tail, in one reading of the indices."""
        width = partitions.space.size // partitions.space.n_outputs
        reports = partitions.gather(_neighbours)
        found = [nearest for nearest, _ in reports if nearest is not None]
        if not found:
            return ColumnOrder(np.arange(width), width, is_dense=True)
        constants = list({constant for _, constant in reports if constant is not None})
        real = np.arange(width - len(constants))  # A constant column is the last.
        tail = _longest_run(np.min(found, axis=0)[real])
        columns = np.concatenate([constants, np.setdiff1d(real, tail), tail]).astype(np.intp)
        return ColumnOrder(columns, width - tail.size, is_dense=False)


def tail_width(blocks: list[Rows]) -> int:
    """Estimate from the first block how many features the tail will have."""
    if not blocks:
        return FEW
    features, stop = blocks[0].sparse(), blocks[0].ids.stop
    if stop > 2 * FEW:
        return 0
    nearest = np.full(stop, stop, np.uint32)
    kernels.find_neighbours(features.offsets, features.indices, nearest)
    return _longest_run(nearest).size


def _longest_run(nearest: Array) -> Array:
    """Return the longest run of columns that share no row, given each one's nearest successor."""
    # A run that starts at j may reach up to the first successor of j or of any later column.
    ends = np.minimum.accumulate(nearest[::-1])[::-1].clip(max=nearest.size)
    lengths = ends - np.arange(nearest.size)
    if lengths.max(initial=0) < _LEAST_TAIL:
        return np.arange(0)
    return lengths.argmax() + np.arange(lengths.max())


def gram_matrices(partitions: Partitions) -> list[Arrowhead]:
    """Return each output's Hessian of the squared loss, which is the same at all weights."""
    return loss_hessians(partitions, None, partitions.derived(ColumnOrder.of), np.inf)


def loss_hessians(
    partitions: Partitions, state: RowCache[RowState] | None, order: ColumnOrder, rows: float
) -> list[Arrowhead]:
    """Return each output's Hessian. Dense data gives it from about so many rows with curvature."""
    width, head = order.columns.size, order.head
    _, sums = partitions.sum(_hessians, state, order, rows / partitions.count)
    hessians = []
    for numbers in sums.reshape(partitions.space.n_outputs, -1):
        table = numbers[: width * head].reshape(width, head)
        if not order.is_dense:
            table[:head] += table[:head].T - np.diag(table.diagonal())
        hessians.append(Arrowhead(table, numbers[width * head :]))
    return hessians


def _hessians(
    partition: Partition, state: RowCache[RowState] | None, order: ColumnOrder, rows: float
) -> Sum:
    width, head, n_outputs = order.columns.size, order.head, partition.n_outputs
    sums = np.zeros((n_outputs, width * head + width - head))
    by_row = 2 * partition.costs if state is None else state.on(partition).curvatures
    by_row = by_row.reshape(-1, n_outputs)
    for output, numbers in enumerate(sums):
        table, diagonal = numbers[: width * head].reshape(width, head), numbers[width * head :]
        curvatures = np.ascontiguousarray(by_row[:, output])
        if output and np.array_equal(curvatures, by_row[:, 0]):  # as with several targets
            numbers[:] = sums[0]
        elif order.is_dense and state is None and (curvatures == curvatures[:1]).all():
            _add_gram(partition, table)
            table *= curvatures.max(initial=0)
        elif order.is_dense:
            _add_dense(partition, curvatures, rows, table)
        else:
            _add_sparse(partition, curvatures, order, Arrowhead(table, diagonal))
    return Sum(scalars=sums.ravel())


def _add_gram(partition: Partition, table: Array) -> None:
    """Add X.T @ X, without a copy of the rows."""
    for _, matrix in partition.blocks:
        array = stored(matrix).exact
        width = array.shape[1]
        table[:width, :width] += array.T @ array
        if isinstance(matrix, WithConstant):
            sums = np.full(len(array), matrix.value) @ array
            table[width, :width] += sums
            table[:width, width] += sums
            table[width, width] += matrix.value**2 * len(array)


def _add_dense(partition: Partition, curvatures: Array, rows: float, table: Array) -> None:
    """Add the Hessian of evenly spaced rows, of which about `rows` have curvature."""
    stride, n_outputs = max(1, int(np.count_nonzero(curvatures) / rows)), partition.n_outputs
    height = max(256, _BLOCK_ENTRIES // max(1, len(table)))
    sample = np.flatnonzero(curvatures[::stride]) * stride
    for places, matrix in partition.blocks:
        first, stop = places.start // n_outputs, places.stop // n_outputs
        own = sample[slice(*np.searchsorted(sample, [first, stop]))]
        for start in range(0, own.size, height):
            some = own[start : start + height]
            scaled = matrix.take(some - first, np.float64)  # type: ignore[attr-defined]
            scaled *= np.sqrt(stride * curvatures[some, None])
            table += scaled.T @ scaled


def _add_sparse(
    partition: Partition, curvatures: Array, order: ColumnOrder, hessian: Arrowhead
) -> None:
    places, n_outputs = np.argsort(order.columns).astype(np.uint32), partition.n_outputs
    for entries, matrix in partition.blocks:
        constant = float(matrix.value) if isinstance(matrix, WithConstant) else 0.0
        rows, block = slice(entries.start // n_outputs, entries.stop // n_outputs), stored(matrix)
        offsets, indices = block.pattern
        kernels.add_outer_products(
            offsets, indices, block.values.like(curvatures), curvatures[rows],
            places, constant, hessian.table, hessian.diagonal,
        )  # fmt: skip


def _neighbours(partition: Partition) -> tuple[Array | None, int | None]:
    """Return each column's nearest successor in a sparse row, and the constant column."""
    width = partition.width // partition.n_outputs
    matrices = [stored(matrix) for _, matrix in partition.blocks]
    sparse = [matrix for matrix in matrices if isinstance(matrix, CsrMatrix)]
    nearest = np.full(width, width, np.uint32)
    for matrix in sparse:
        kernels.find_neighbours(*matrix.pattern, nearest)
    return nearest if sparse else None, partition.constant


def inverse_of(matrix: Array, scale: Array) -> Callable[[Array], Array]:
    """Invert a matrix whose entries are at most 1 once scaled. Rounding may make it indefinite."""
    cholesky: Callable[[Array], Array] = np.linalg.cholesky
    balanced = matrix * scale
    balanced *= scale[:, None]
    if not np.isfinite(balanced.sum()):
        balanced = np.nan_to_num(balanced)
    if scale.size > _NUMPY_UP_TO:
        from scipy import linalg

        cholesky = partial(linalg.cholesky, lower=True, check_finite=False)
    places, shift = np.arange(scale.size), _SINGULAR
    while True:
        balanced[places, places] += shift
        try:
            factor = cholesky(balanced.T)  # It is symmetric, and LAPACK wants columns.
            break
        except np.linalg.LinAlgError:
            shift *= 100
    if scale.size > _NUMPY_UP_TO:
        return lambda v: scale * linalg.cho_solve((factor, True), scale * v, check_finite=False)
    return lambda v: scale * kernels.substitute(factor, scale * v)
