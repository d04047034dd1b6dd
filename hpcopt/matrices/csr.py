"""This layout keeps a block of sparse rows in CSR form."""

from __future__ import annotations

import numpy as np

from hpcopt.matrices import csr_kernels, packing_kernels
from hpcopt.matrices.matrix import Matrix
from hpcopt.matrices.sparse import Sparse
from hpcopt.matrices.values import Values

Array = np.ndarray
_WORTH_COPYING = 0.7  # the share of entries below which a copy of them pays for itself


class CsrMatrix:
    """CSR suits sparse rows whose weights stay in cache. See `Matrix`."""

    def __init__(
        self, features: Sparse, width: int, split: bool, keeps_doubles: bool = False
    ) -> None:
        self.rows, self.width = len(features), width
        self.pattern = features.offsets, features.indices
        self.values = Values(features.values, split, keeps_doubles)

    def times(self, v: Array, out: Array) -> None:
        csr_kernels.times(*self.pattern, self.values.like(v), v, out)

    def add_transposed(self, factors: Array, out: Array) -> None:
        csr_kernels.add_transposed(*self.pattern, self.values.like(out), factors, out)

    def add_squares(self, factors: Array, out: Array) -> None:
        csr_kernels.add_transposed(*self.pattern, self.values.squares_like(out), factors, out)

    def add_gram(self, factors: Array, v: Array, out: Array) -> None:
        csr_kernels.add_gram(*self.pattern, self.values.like(v), factors, v, out)

    def within(self, columns: Array, dtype: type) -> Matrix:
        offsets, indices = self.pattern
        if np.count_nonzero(columns[indices[::101]]) >= _WORTH_COPYING * indices.size / 101:
            return self
        values = self.values.like(np.empty(0, dtype))
        kept: tuple[Array, ...] = (
            np.zeros_like(offsets),
            np.empty_like(indices),
            np.empty(indices.size, dtype),
        )
        packing_kernels.keep_columns(offsets, indices, values, columns, *kept)
        size = kept[0][-1]
        features = Sparse(kept[0], kept[1][:size], None if values is None else kept[2][:size])
        return CsrMatrix(features, self.width, split=False)

    def take(self, rows: Array, dtype: type) -> Array:
        """Return the chosen rows as a dense array."""
        out: Array = np.zeros((rows.size, self.width), dtype)
        packing_kernels.densify(*self.pattern, self.values.like(out), rows, out)
        return out
