"""Linear models and networks share their predictions from scores, and most of their files."""

from __future__ import annotations

import json
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, TypeVar, cast

import h5py
import numpy as np

from hpcopt.backends.columns import ids_in_use
from hpcopt.errors import InputError
from hpcopt.io import hdf5
from hpcopt.io.arrays import matrix_blocks
from hpcopt.io.labels import Label
from hpcopt.io.rows import MAX_FEATURE_ID, Rows
from hpcopt.io.tables.encoding import Encoding
from hpcopt.io.tables.saving import load_encoding
from hpcopt.matrices.sparse import BadRow
from hpcopt.parallel.ranges import Ranges
from hpcopt.parallel.shares import Share
from hpcopt.parallel.threads import Threads
from hpcopt.version import __version__

Array = np.ndarray
P = TypeVar("P", bound="Predictor")


class Predictor(ABC):
    """A predictor is a fitted model that scores rows, and predicts from those scores.

    `X` is an array or a SciPy sparse matrix whose first column is the data's first feature. It may
    be wider or narrower than the training data. A model that was trained on a table also takes a
    pandas, Polars or Arrow table, and matches its columns by name.
    """

    loss: str
    ids: Array  # of the features in use, ascending
    labels: list[Label] | None  # Of two, a positive score predicts the last. None for regression.
    index_base: int
    features: int
    settings: dict[str, Any]
    encoding: Encoding | None  # if it was trained on a table
    is_softmax: bool  # If not, several classes are each scored against the rest.
    link = "identity"  # or "log", if a regression predicts exp(score)
    ranges: Ranges | None  # if the model is sharded, and has only this rank's features

    @property
    @abstractmethod
    def outputs(self) -> int:
        """Return how many scores a row has."""

    @abstractmethod
    def prepared_scores(self, block: Rows) -> Array:
        """Return the scores, in columns if there are several. Unknown features count as zero."""

    def scores(self, block: Rows) -> Array:
        """Return the scores of rows as a reader gives them."""
        preparation = self.encoding.preparation if self.encoding else None
        return self.prepared_scores(preparation.applied_to(block) if preparation else block)

    @abstractmethod
    def for_features(self: P, ids: Array) -> P:
        """Return a model that has at least these features. It is collective if it is sharded."""

    def for_rows(self: P, blocks: Iterable[Rows]) -> P:
        """Return a model that scores these rows. It is collective if the model is sharded."""
        model, encoding = self, self.encoding
        if not (self.ranges or (encoding and encoding.is_sharded)):
            return self
        ids = ids_in_use(list(blocks), Threads())
        if encoding and (preparation := encoding.preparation_for(ids)):
            ids = preparation.features
            model = replace(cast(Any, self), encoding=replace(encoding, preparation=preparation))
        return model.for_features(ids)

    @property
    def classes_(self) -> Array | None:
        return None if self.labels is None else np.array(self.labels)

    @property
    def has_probabilities(self) -> bool:
        return self.loss == "logistic"

    def decision_function(self, X: Any) -> Array:  # noqa: N803
        """Return the score of each row or, with more than two classes, one for each class."""
        scores = [self.no_scores()]
        for block in self._blocks(X):
            try:
                scores.append(self.scores(block))
            except BadRow as bad:
                raise InputError(f"X[{sum(map(len, scores)) + bad.row}]: {bad}") from None
        return np.concatenate(scores)

    def predict(self, X: Any) -> Array:  # noqa: N803
        """Return the label, or for regression the value, of each row."""
        scores = self.decision_function(X)
        if self.labels is None:
            return self.values(scores)
        return np.array(self.labels)[self.choices(scores)]

    def predict_proba(self, X: Any) -> Array:  # noqa: N803
        """Return a column of probabilities for each of `classes_`, if the loss is logistic."""
        if not self.has_probabilities:
            raise InputError(f"a model with the {self.loss} loss gives no probabilities.")
        return np.exp(self.log_probabilities(self.decision_function(X)))

    def _blocks(self, X: Any) -> list[Rows]:  # noqa: N803
        if self.encoding and hasattr(X, "columns"):
            from hpcopt.io.tables import frames  # PyArrow is slow to import.

            if frames.goes_by_name(X, self.encoding):
                return frames.rows_like(X, self.encoding)
        return matrix_blocks(X, None, self.index_base)

    def no_scores(self) -> Array:
        """Return the scores of no rows, to which those of blocks can be joined."""
        return np.empty(0 if self.outputs == 1 else (0, self.outputs))

    def values(self, scores: Array) -> Array:
        """Return a regression's predictions."""
        with np.errstate(over="ignore"):
            return np.exp(scores) if self.link == "log" else scores

    def deviances(self, scores: Array, targets: Array) -> float | None:
        """Return the rows' summed deviance, if the model has a log link."""
        return None

    def choices(self, scores: Array) -> Array:
        """Return the place in `labels` of each row's predicted class."""
        return (scores > 0).astype(np.intp) if scores.ndim == 1 else scores.argmax(axis=1)

    def log_probabilities(self, scores: Array) -> Array:
        """Return each class's log-probability. Those of one against the rest are normalised."""
        if scores.ndim == 1:
            return -np.logaddexp(0, np.column_stack([scores, -scores]))
        logs = scores if self.is_softmax else -np.logaddexp(0, -scores)
        logs = logs - logs.max(axis=1, keepdims=True)
        return logs - np.log(np.exp(logs).sum(axis=1, keepdims=True))


def write_predictor(file: h5py.File, model: Predictor) -> None:
    """Write the small fields that the files of linear models and networks share."""
    file.attrs["written_by"] = f"hpcopt {__version__}"
    file.attrs["loss"] = hdf5.checked_text(model.loss)
    file.attrs["index_base"] = model.index_base
    file.attrs["features"] = model.features
    file.attrs["settings"] = hdf5.checked_text(json.dumps(model.settings))
    if model.labels is not None and isinstance(model.labels[0], str):
        hdf5.put_words(file, "labels", [str(label) for label in model.labels])
    elif model.labels is not None:
        hdf5.put(file, "labels", np.array(model.labels))


def read_predictor(
    file: h5py.File, outputs: int, classifies: Mapping[str, bool], share: Share
) -> dict[str, Any]:
    """Read what `write_predictor` wrote, with a share of the ids. `classifies` has every loss."""
    loss = hdf5.text(file.attrs["loss"])
    base, features = int(file.attrs["index_base"]), int(file.attrs["features"])
    if (
        loss not in classifies
        or base not in (0, 1)
        or not 0 <= features <= MAX_FEATURE_ID + 1
        or not outputs
    ):
        raise hdf5.Damaged(
            f"loss is {loss!r}, index_base {base}, features {features} and outputs {outputs}."
        )
    stored_ids = hdf5.dataset(file, "ids", "iu", [None])
    run = share.run(stored_ids.size)
    ids = stored_ids[run].astype(np.int64)
    before = int(stored_ids[run.start - 1]) if run.start else base - 1
    if (np.diff(ids, prepend=before, append=base + features) <= 0).any():
        raise hdf5.Damaged("'ids' is out of order or out of range.")
    labels: list[Label] | None = None
    if classifies[loss]:
        stored = hdf5.dataset(file, "labels", "fiuSO", [max(2, outputs)])
        is_text = stored.dtype.kind in "SO"
        labels = [hdf5.text(label) if is_text else float(label) for label in stored[:]]
    return {
        "loss": loss,
        "ids": ids.astype(np.uint32),
        "labels": labels,
        "index_base": base,
        "features": features,
        "settings": dict(json.loads(file.attrs["settings"])),
        "encoding": load_encoding(file, share),
    }
