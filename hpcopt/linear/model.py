"""A linear model holds fitted weights, and is saved in hpcopt's format or in LIBLINEAR's."""

from __future__ import annotations

import logging
import os
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from hpcopt.errors import InputError
from hpcopt.io import hdf5
from hpcopt.io.labels import Label
from hpcopt.io.rows import Rows
from hpcopt.io.tables.encoding import Encoding
from hpcopt.linear.liblinear import (
    LiblinearModel,
    check_fits_liblinear,
    read_liblinear,
    solver_type_for,
    write_liblinear,
)
from hpcopt.linear.losses.registry import LOSSES
from hpcopt.supervised.affine import AffineMap
from hpcopt.supervised.predictor import Predictor, read_predictor, write_predictor

Array = np.ndarray
LINEAR_MODEL = hdf5.Kind("linear model", 1)
log = logging.getLogger(__name__)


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
        """Return the weights with one column for each feature, used or not."""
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
        if not hdf5.is_hdf5_name(path):
            self._save_liblinear(path)
            return
        with hdf5.writing(path, LINEAR_MODEL) as file:
            write_predictor(file, self)
            file.attrs["softmax"] = int(self.is_softmax)
            hdf5.put(file, "weights", self.weights)
            hdf5.put(file, "intercepts", self.intercepts)
            if self.standard_errors is not None:
                hdf5.put(file, "standard_errors", self.standard_errors)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> LinearModel:
        """Read a model in either of the formats that `save` writes."""
        if not hdf5.is_hdf5(path):
            return LinearModel._load_liblinear(path)
        classifies = {name: loss.classifies for name, loss in LOSSES.items()}
        with hdf5.reading(path, LINEAR_MODEL) as file:
            intercepts, errors = hdf5.finite(file, "intercepts", [None]), None
            common = read_predictor(file, intercepts.size, classifies)
            weights = hdf5.finite(file, "weights", [intercepts.size, common["ids"].size])
            if "standard_errors" in file:
                errors = hdf5.dataset(file, "standard_errors", "f", [len(weights), None])[:]
                if errors.shape[1] - weights.shape[1] not in (0, 1):
                    raise hdf5.Damaged("'standard_errors' does not fit the weights.")
            return LinearModel(
                weights=weights,
                intercepts=intercepts,
                is_softmax=bool(file.attrs["softmax"]),
                standard_errors=errors,
                **common,
            )

    def scores(self, block: Rows) -> Array:
        scores = self._affine(block)
        return scores[:, 0] if self.outputs == 1 else scores

    @cached_property
    def _affine(self) -> AffineMap:
        return AffineMap(self.ids, self.weights.T, self.intercepts)

    def _save_liblinear(self, path: str | os.PathLike[str]) -> None:
        check_fits_liblinear(path, self.labels, self.index_base, self.features, bool(self.encoding))
        if self.labels is None and self.outputs > 1:
            raise InputError(
                f"{path}: LIBLINEAR's model format holds one target. Use a name that ends in .h5."
            )
        if self.is_softmax:
            log.warning(
                f"{path}: LIBLINEAR's format has no softmax. It keeps the predictions, but gives "
                "one-vs-rest probabilities. A name that ends in .h5 keeps both."
            )
        kind = solver_type_for(self.loss, self.settings.get("l1_ratio"))
        content = LiblinearModel(kind, self.labels, self.coef_, self.intercepts)
        write_liblinear(path, content, self.settings.get("bias"))

    @staticmethod
    def _load_liblinear(path: str | os.PathLike[str]) -> LinearModel:
        content = read_liblinear(path)
        used = np.flatnonzero(content.weights.any(axis=0))
        return LinearModel(
            loss=content.solver_type.loss,
            ids=(used + 1).astype(np.uint32),
            weights=content.weights[:, used],
            intercepts=content.intercepts,
            labels=content.labels,
            index_base=1,
            features=content.weights.shape[1],
            settings={"solver_type": content.solver_type.name},
        )
