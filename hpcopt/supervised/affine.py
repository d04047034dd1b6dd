"""An affine map turns rows into scores: a linear model, or the first layer of a network."""

from __future__ import annotations

import numpy as np

from hpcopt.io.rows import Rows
from hpcopt.matrices import csr_kernels, extension_kernels
from hpcopt.matrices.column_index import ColumnIndex
from hpcopt.matrices.sparse import Sparse

Array = np.ndarray


class AffineMap:
    """An affine map computes x @ weights + intercepts, for rows that carry their feature ids."""

    def __init__(self, ids: Array, weights: Array, intercepts: Array) -> None:
        """`weights` has a row for each of `ids`, and a column for each output."""
        self._index = ColumnIndex(ids)
        self._intercepts = intercepts
        # An unknown feature finds the last row, which is zero.
        self._weights = np.ascontiguousarray(np.pad(weights, [(0, 1), (0, 0)]))

    def __call__(self, block: Rows) -> Array:
        """Return the block's scores, with a column for each output."""
        features, weights = block.features, self._weights
        if not isinstance(features, Sparse):
            ids = np.arange(block.ids.start, block.ids.stop, dtype=np.uint32)
            return features @ weights[self._index.find(ids)] + self._intercepts
        n_outputs = weights.shape[1]
        scores = np.zeros((len(block), n_outputs))
        matrix = features.offsets, self._index.find(features.indices), features.values
        if n_outputs == 1:
            csr_kernels.times(*matrix, weights.ravel(), scores.ravel())
        else:
            extension_kernels.in_groups(
                extension_kernels.times, matrix, n_outputs, weights.ravel(), scores.ravel()
            )
        scores += self._intercepts
        return scores
