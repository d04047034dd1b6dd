"""A rank's rows in short blocks for BLAS, so that a network's activations take bounded memory."""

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
    exact: Any  # an array, or a SciPy sparse matrix
    rounded: Any  # the same in float32, if that is wanted
    targets: Array
    costs: Array  # one column

    def inputs(self, dtype: np.dtype) -> Any:
        return self.rounded if dtype == np.float32 else self.exact


class BatchPartition(NamedTuple):
    number: int
    batches: list[Batch]


@dataclass(frozen=True)
class BatchOptions:
    targets_and_costs: Callable[[Rows], tuple[Array, Array]]
    n_outputs: int  # the widest layer's units
    float32: bool
    may_reorder = False  # A network's weights are kept in the order of the columns.

    def ids(self, in_use: Array) -> Array:
        return in_use

    def packer(self, columns: Columns, shape: Shape) -> BatchPacker:
        is_dense = shape.nonzeros >= _DENSE_FROM * shape.rows * columns.width
        return BatchPacker(self, ColumnIndex(columns.ids), is_dense)


class BatchPacker(NamedTuple):
    options: BatchOptions
    columns: ColumnIndex
    is_dense: bool

    def partition(self, number: int, share: deque[Rows]) -> BatchPartition:
        batches, height = [], max(16, _ACTIVATIONS // self.options.n_outputs)
        while share:
            block = share.popleft()
            for rows in (block[start : start + height] for start in range(0, len(block), height)):
                x, (targets, costs) = self._matrix(rows), self.options.targets_and_costs(rows)
                with np.errstate(over="ignore"):  # The solver notices, and does without float32.
                    rounded = x.astype(np.float32) if self.options.float32 else x
                batches.append(Batch(x, rounded, targets, costs[:, :1]))
        return BatchPartition(number, batches)

    def _matrix(self, rows: Rows) -> Any:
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
