"""A network's rows are packed into batches, so that its activations take bounded memory.

Every pass goes over all the batches: they are blocks for BLAS, not the samples of SGD.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hpcopt.backends.columns import Columns
from hpcopt.io.rows import Rows
from hpcopt.io.shape import Shape
from hpcopt.matrices.column_index import ColumnIndex
from hpcopt.matrices.sparse import Sparse

Array = np.ndarray
_DENSE_FROM = 0.04  # the share of non-zeros at which BLAS overtakes a sparse product
_ACTIVATIONS = 1 << 18  # in a block's widest layer


class Batch(NamedTuple):
    """A batch is a short run of rows, with their targets and costs."""

    exact: Any  # an array, or a SciPy sparse matrix
    rounded: Any  # the same in float32, if that is wanted
    targets: Array
    costs: Array  # one column

    def inputs(self, dtype: np.dtype) -> Any:
        """Return the rows in this precision."""
        return self.rounded if dtype == np.float32 else self.exact


class BatchPartition(NamedTuple):
    """A network's partition is a list of batches."""

    number: int
    batches: list[Batch]


@dataclass(frozen=True)
class BatchOptions:
    """These options ask a back end to pack its rows into batches. See `Packing`."""

    targets_and_costs: Callable[[Rows], tuple[Array, Array]]
    n_outputs: int  # the widest layer's units
    float32: bool
    may_reorder = False  # A network's weights are kept in the order of the columns.

    def ids(self, in_use: Array) -> Array:
        return in_use

    def packer(self, columns: Columns, shape: Shape) -> BatchPacker:
        is_dense = shape.nonzeros >= _DENSE_FROM * shape.rows * columns.width
        return BatchPacker(self, ColumnIndex(columns.ids), is_dense and not columns.routes)


class BatchPacker(NamedTuple):
    """A batch packer builds dense or sparse batches on settled columns. See `Packer`."""

    options: BatchOptions
    columns: ColumnIndex
    is_dense: bool

    def partition(self, number: int, share: deque[Rows]) -> BatchPartition:
        """Cut the blocks into batches, emptying `share`."""
        height = max(16, _ACTIVATIONS // self.options.n_outputs)
        batches = []
        while share:
            block = share.popleft()
            for start in range(0, len(block), height):
                batches.append(self._batch(block[start : start + height]))
        return BatchPartition(number, batches)

    def _batch(self, rows: Rows) -> Batch:
        x = self._matrix(rows)
        targets, costs = self.options.targets_and_costs(rows)
        with np.errstate(over="ignore"):  # The solver notices, and does without float32.
            rounded = x.astype(np.float32) if self.options.float32 else x
        return Batch(exact=x, rounded=rounded, targets=targets, costs=costs[:, :1])

    def _matrix(self, rows: Rows) -> Any:
        """Return the rows as an array or a CSR matrix, with a column for each feature in use."""
        import scipy.sparse as sp

        shape = len(rows), self.columns.missing
        if self.is_dense and not isinstance(rows.features, Sparse) and rows.features.shape == shape:
            return rows.features
        features = rows.sparse()
        places = self.columns.find(features.indices).astype(np.int32)
        matrix = sp.csr_matrix(
            (features.all_values(), places, features.offsets.astype(np.int32)), shape
        )
        return matrix.toarray() if self.is_dense else matrix
