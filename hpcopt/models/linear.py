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
from hpcopt.kernels import lanes, sparse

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
    weights: Array  # (outputs, features in use)
    intercepts: Array
    labels: list[Label] | None  # Of two, a positive score predicts the last. None for regression.
    index_base: int
    features: int
    settings: dict[str, Any] = field(default_factory=dict)
    encoding: Encoding | None = None  # if it was trained on a table
    is_softmax: bool = False  # If not, several classes are each scored against the rest.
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
    def classes_(self) -> Array | None:
        return None if self.labels is None else np.array(self.labels)

    def decision_function(self, X: Any) -> Array:  # noqa: N803
        """The score of each row; with more than two classes, one for each class."""
        blocks = matrix_blocks(X, None, self.index_base)
        return np.concatenate([self.no_scores(), *map(self.scores, blocks)])

    def predict(self, X: Any) -> Array:  # noqa: N803
        """The label, or for regression the value, of each row."""
        scores = self.decision_function(X)
        return scores if self.labels is None else np.array(self.labels)[self.choices(scores)]

    def predict_proba(self, X: Any) -> Array:  # noqa: N803
        """For a logistic model: one column of probabilities for each of `classes_`."""
        if not self.has_probabilities:
            raise InputError(f"a model with the {self.loss} loss gives no probabilities.")
        return np.exp(self.log_probabilities(self.decision_function(X)))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write HDF5 if the name ends in .h5, and LIBLINEAR's text format otherwise."""
        from hpcopt.models.files import save_model

        save_model(self, path)

    def scores(self, block: Rows) -> Array:
        """Features that the model does not know count as zero."""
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

    def no_scores(self) -> Array:
        return np.empty(0 if len(self.weights) == 1 else (0, len(self.weights)))

    def choices(self, scores: Array) -> Array:
        """The predicted places in `labels`."""
        return (scores > 0).astype(np.intp) if scores.ndim == 1 else scores.argmax(axis=1)

    @property
    def has_probabilities(self) -> bool:
        return self.loss == "logistic"

    def log_probabilities(self, scores: Array) -> Array:
        if scores.ndim == 1:
            return -np.logaddexp(0, np.column_stack([scores, -scores]))
        logs = scores if self.is_softmax else -np.logaddexp(0, -scores)
        logs = logs - logs.max(axis=1, keepdims=True)
        return logs - np.log(np.exp(logs).sum(axis=1, keepdims=True))

    @cached_property
    def _index(self) -> ColumnIndex:
        return ColumnIndex(self.ids)

    @cached_property
    def _padded(self) -> Array:
        return np.ascontiguousarray(np.pad(self.weights, [(0, 0), (0, 1)]).T)
