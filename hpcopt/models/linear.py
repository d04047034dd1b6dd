"""A fitted linear model."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from hpcopt.data.columns import ColumnIndex
from hpcopt.data.labels import Label
from hpcopt.data.rows import Rows, Sparse
from hpcopt.data.tables.encoding import Encoding
from hpcopt.kernels import lanes, sparse
from hpcopt.models.predictor import Predictor

Array = np.ndarray


@dataclass(frozen=True, eq=False)
class LinearModel(Predictor):
    """A linear model, as `load_model` returns it.

    >>> labels = hpcopt.load_model("model.h5").predict(X)
    """

    loss: str
    ids: Array
    weights: Array  # (outputs, features in use)
    intercepts: Array
    labels: list[Label] | None
    index_base: int
    features: int
    settings: dict[str, Any] = field(default_factory=dict)
    encoding: Encoding | None = None
    is_softmax: bool = False
    standard_errors: Array | None = None  # like `weights`, with one more column for any intercept

    @property
    def coef_(self) -> Array:
        """The weights with one column for each feature, used or not."""
        full = np.zeros((len(self.weights), self.features))
        full[:, self.ids - self.index_base] = self.weights
        return full

    @property
    def intercept_(self) -> Array:
        return self.intercepts

    @property
    def outputs(self) -> int:
        return len(self.weights)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write HDF5 if the name ends in .h5, and LIBLINEAR's text format otherwise."""
        from hpcopt.models.files import save_linear

        save_linear(self, path)

    def scores(self, block: Rows) -> Array:
        features, weights = block.features, self._padded
        if isinstance(features, Sparse):
            scores, depth = np.zeros((len(block), weights.shape[1])), weights.shape[1]
            matrix = features.offsets, self._index.find(features.indices), features.values
            if depth == 1:
                sparse.times(*matrix, weights.ravel(), scores.ravel())
            else:
                lanes.in_groups(lanes.times, matrix, depth, weights.ravel(), scores.ravel())
        else:
            ids = np.arange(block.ids.start, block.ids.stop, dtype=np.uint32)
            scores = features @ weights[self._index.find(ids)]
        scores += self.intercepts
        return scores[:, 0] if len(self.weights) == 1 else scores

    @cached_property
    def _index(self) -> ColumnIndex:
        return ColumnIndex(self.ids)

    @cached_property
    def _padded(self) -> Array:
        return np.ascontiguousarray(np.pad(self.weights, [(0, 0), (0, 1)]).T)
