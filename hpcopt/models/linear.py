"""A fitted linear model."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from hpcopt.data.arrays import matrix_blocks
from hpcopt.data.columns import ColumnIndex
from hpcopt.data.labels import Label
from hpcopt.data.rows import Rows, Sparse
from hpcopt.data.tables.encoding import Encoding
from hpcopt.errors import InputError
from hpcopt.kernels import sparse

Array = np.ndarray


@dataclass(frozen=True, eq=False)
class LinearModel:
    """A linear model, as `load_model` returns it.

    `X` is an array or a SciPy sparse matrix whose first column is the data's first feature.
    It may be wider or narrower than the training data.

        model = hpcopt.load_model("model.h5")
        labels = model.predict(X)
    """

    loss: str
    ids: Array  # of the features in use, ascending
    weights: Array  # (1, features in use)
    intercepts: Array
    labels: list[Label] | None  # A positive score predicts the last. None for regression.
    index_base: int
    features: int
    settings: dict[str, Any] = field(default_factory=dict)
    encoding: Encoding | None = None  # if it was trained on a table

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
    def classes_(self) -> Array | None:
        return None if self.labels is None else np.array(self.labels)

    def decision_function(self, X: Any) -> Array:  # noqa: N803
        """The score of each row."""
        blocks = matrix_blocks(X, None, self.index_base)
        return np.concatenate([np.empty(0), *map(self.scores, blocks)])

    def predict(self, X: Any) -> Array:  # noqa: N803
        """The label, or for regression the value, of each row."""
        scores = self.decision_function(X)
        return scores if self.labels is None else np.array(self.labels)[self.choices(scores)]

    def predict_proba(self, X: Any) -> Array:  # noqa: N803
        """For a logistic model: one column of probabilities for each of `classes_`."""
        if self.loss != "logistic":
            raise InputError(f"a model with the {self.loss} loss gives no probabilities.")
        scores = self.decision_function(X)
        return np.exp(-np.logaddexp(0, np.column_stack([scores, -scores])))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write HDF5 if the name ends in .h5, and LIBLINEAR's text format otherwise."""
        from hpcopt.models.files import save_model

        save_model(self, path)

    def scores(self, block: Rows) -> Array:
        """Features that the model does not know count as zero."""
        features = block.features
        if isinstance(features, Sparse):
            scores, places = np.empty(len(block)), self._index.find(features.indices)
            sparse.times(features.offsets, places, features.values, self._padded, scores)
        else:
            ids = np.arange(block.ids.start, block.ids.stop, dtype=np.uint32)
            scores = features @ self._padded[self._index.find(ids)]
        return scores + self.intercepts[0]

    def choices(self, scores: Array) -> Array:
        """The predicted places in `labels`."""
        return (scores > 0).astype(np.intp)

    @cached_property
    def _index(self) -> ColumnIndex:
        return ColumnIndex(self.ids)

    @cached_property
    def _padded(self) -> Array:
        return np.append(self.weights[0], 0.0)
