"""A linear model holds fitted weights, and is saved in hpcopt's format or in LIBLINEAR's."""

from __future__ import annotations

import logging
import math
import os
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import h5py
import numpy as np

from hpcopt.errors import InputError
from hpcopt.io import hdf5
from hpcopt.io.labels import Label, spell
from hpcopt.io.pieces import Pieces, receiving, write_pieces
from hpcopt.io.rows import Rows
from hpcopt.io.tables.encoding import Encoding
from hpcopt.io.tables.saving import encoding_arrays
from hpcopt.linear.coefficients import CoefficientTable, Estimates, terms_of
from hpcopt.linear.liblinear import (
    LiblinearModel,
    check_fits_liblinear,
    read_liblinear,
    require_plain_scores,
    solver_type_for,
    write_liblinear,
)
from hpcopt.linear.losses.registry import LOSSES, loss_named
from hpcopt.linear.offsets import OffsetColumns
from hpcopt.parallel.communicator import Communicator
from hpcopt.parallel.ranges import Lookup, Ranges
from hpcopt.parallel.shares import Share
from hpcopt.supervised.affine import AffineMap
from hpcopt.supervised.predictor import Predictor, read_predictor, write_predictor

Array = np.ndarray
LINEAR_MODEL = hdf5.Kind("linear model", 2)
_VERSION_1_LOSSES = {"logistic", "squared-hinge", "hinge", "squared", "squared-epsilon-insensitive"}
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
    link: str = "identity"
    offset_columns: OffsetColumns = OffsetColumns()
    estimates: Estimates | None = None  # for the coefficient table
    deviations: Array | None = None  # of each feature in use, in the training rows
    ranges: Ranges | None = None

    @property
    def coef_(self) -> Array:
        """Return the weights with one column for each feature, used or not."""
        assert not self.ranges, "a shard is no whole model"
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
        self.save_from(Communicator(), path)

    def save_from(self, comm: Communicator, path: str | os.PathLike[str]) -> None:
        """Write the one model that all these ranks have, be it whole or sharded."""
        if not hdf5.is_hdf5_name(path):
            return self._save_liblinear(comm, path)
        has_more = bool(self.offset_columns.ids or self.encoding)
        fits_version_1 = self.loss in _VERSION_1_LOSSES and not has_more
        kind = LINEAR_MODEL._replace(version=1) if fits_version_1 else LINEAR_MODEL
        by_feature = {"ids": self.ids, "weights": self.weights, "deviations": self.deviations}
        arrays = {name: self._in_pieces(own) for name, own in by_feature.items() if own is not None}
        write_pieces(path, kind, comm, self._describe, arrays | encoding_arrays(self.encoding))

    @staticmethod
    def load(path: str | os.PathLike[str], share: Share = Share()) -> LinearModel:
        """Read a model in either of the formats that `save` writes, or a share of a wide one."""
        if not hdf5.is_hdf5(path):
            return LinearModel._load_liblinear(path, share)
        classifies = {name: loss.classifies for name, loss in LOSSES.items()}
        with hdf5.reading(path, LINEAR_MODEL) as file:
            if file.attrs["format_version"] > 1:  # It may have a user's loss, and needs none of it.
                classifies.setdefault(hdf5.text(file.attrs["loss"]), "labels" in file)
            intercepts = hdf5.finite(file, "intercepts", [None])
            shape = intercepts.size, hdf5.dataset(file, "ids", "iu", [None]).size
            share = share.if_wide(int(file.attrs["features"]))
            run = share.run(shape[1])
            return LinearModel(
                **read_predictor(file, intercepts.size, classifies, share),
                weights=hdf5.finite(file, "weights", shape, (..., run)),
                intercepts=intercepts,
                is_softmax=bool(file.attrs["softmax"]),
                **_read_extras(file, *shape, run),
            )

    def whole(self) -> LinearModel:
        """Return the model with all its features. It is collective if the model is sharded."""
        encoding = self.encoding and self.encoding.whole()
        if not self.ranges:
            return self if encoding is self.encoding else replace(self, encoding=encoding)
        join = self.ranges.comm.concatenate
        return replace(
            self,
            encoding=encoding,
            ids=join(self.ids),
            weights=np.array([join(row) for row in self.weights]),
            deviations=None if self.deviations is None else join(self.deviations),
            ranges=None,
        )

    def with_names(self) -> LinearModel:
        """Return a model of few weights whole, with an encoding that names just its features."""
        model = replace(self, encoding=None).whole()
        return replace(model, encoding=self.encoding and self.encoding.with_names(model.ids))

    def strongest(self, count: int) -> LinearModel:
        """Return a model `with_names` that has at least the `count` weights of most effect."""
        deviations = np.ones(self.ids.size) if self.deviations is None else self.deviations
        effects = abs(self.weights * deviations).max(axis=0)
        kept = np.sort(np.argsort(-effects, kind="stable")[:count])
        own = replace(self, ids=self.ids[kept], weights=self.weights[:, kept])
        own = own if self.deviations is None else replace(own, deviations=deviations[kept])
        return own.with_names()

    def for_features(self, ids: Array) -> LinearModel:
        if not self.ranges:
            return self
        weights = Lookup(self.ranges, ids).fetch(self.weights.T).T
        return replace(self, ids=ids, weights=weights, deviations=None, ranges=None)

    def prepared_scores(self, block: Rows) -> Array:
        scores = self._affine(block)
        if self.offset_columns.ids:
            scores += self.offset_columns.of_rows(block)[:, None]
        return scores[:, 0] if self.outputs == 1 else scores

    def deviances(self, scores: Array, targets: Array) -> float | None:
        if self.link != "log" or self.loss not in LOSSES:
            return None
        loss = loss_named(self.loss, self.settings.get("loss_parameter"))
        if loss.targets.exclude(targets).any():
            return math.nan
        slopes, curvatures = np.empty((2, targets.size))
        return 2 * loss.derivatives(scores, targets, np.ones(targets.size), slopes, curvatures)

    def coef_table(self, level: float = 0.95) -> CoefficientTable:
        """Return each term's estimate, standard error, z, p and confidence interval."""
        if self.standard_errors is None:
            raise InputError("this model has no standard errors. Fit it with --standard-errors.")
        width = self.standard_errors.shape[1]
        own = np.column_stack([self.weights, self.intercepts])[:, :width]
        terms = terms_of(self.ids, self.encoding, has_intercept=width > self.ids.size)
        outputs = [spell(label) for label in self.labels or range(self.outputs)][-self.outputs :]
        estimates = self.estimates or Estimates(own, self.standard_errors)
        return CoefficientTable.of(terms, estimates, outputs, level)

    def without_weights(self) -> LinearModel:
        """Return the same kind of model with no feature in use, and nothing known of any."""
        return replace(
            self,
            ids=self.ids[:0],
            weights=self.weights[:, :0],
            standard_errors=None,
            estimates=None,
            deviations=None,
        )

    def _in_pieces(self, own: Array) -> Pieces:
        """Return an array whose last axis is this rank's features, for the root to write."""
        if not self.ranges:
            return Pieces.of_whole(own)
        arriving = (((..., run), piece.T) for run, piece in self.ranges.on_root(own.T))
        return Pieces((*own.shape[:-1], self.ranges.total), own.dtype, arriving)

    def _describe(self, file: h5py.File) -> None:
        """Write all but the arrays that a sharded model has in pieces."""
        write_predictor(file, self)
        file.attrs["softmax"] = int(self.is_softmax)
        hdf5.put(file, "intercepts", self.intercepts)
        file.attrs["link"] = hdf5.checked_text(self.link)
        for name, feature in self.offset_columns._asdict().items():
            if feature is not None:
                file.attrs[name] = feature
        if self.standard_errors is not None:
            hdf5.put(file, "standard_errors", self.standard_errors)
        if self.estimates:
            hdf5.put(file, "estimates", np.array(self.estimates))

    @cached_property
    def _affine(self) -> AffineMap:
        assert not self.ranges, "a shard cannot score rows"
        return AffineMap(self.ids, self.weights.T, self.intercepts)

    def _save_liblinear(self, comm: Communicator, path: str | os.PathLike[str]) -> None:
        check_fits_liblinear(path, self.labels, self.index_base, self.features, bool(self.encoding))
        require_plain_scores(path, self.link, bool(self.offset_columns.ids))
        if self.labels is None and self.outputs > 1:
            raise InputError(
                f"{path}: LIBLINEAR's model format holds one target. Use a name that ends in .h5."
            )
        if self.is_softmax:
            log.warning(
                f"{path}: LIBLINEAR's format has no softmax. It keeps the predictions, but gives "
                "one-vs-rest probabilities. A name that ends in .h5 keeps both."
            )
        kind = solver_type_for(self.loss, self.labels is not None, self.settings.get("l1_ratio"))
        own = LiblinearModel(
            kind, self.labels, self.features, self.ids, self.weights, self.intercepts
        )
        runs = self.ranges.comm.in_rank_order(own) if self.ranges else iter([own])
        with receiving(comm, [runs]):
            if comm.is_root:
                write_liblinear(path, runs, self.settings.get("bias"))

    @staticmethod
    def _load_liblinear(path: str | os.PathLike[str], share: Share) -> LinearModel:
        content = read_liblinear(path, share)
        return LinearModel(
            loss=content.solver_type.loss,
            ids=content.ids,
            weights=content.weights,
            intercepts=content.intercepts,
            labels=content.labels,
            index_base=1,
            features=content.features,
            settings={"solver_type": content.solver_type.name},
        )


def _read_extras(file: h5py.File, outputs: int, width: int, run: slice) -> dict[str, Any]:
    """Read the fields that only some models have, by name."""
    link = hdf5.text(file.attrs.get("link", "identity"))
    if link not in ("identity", "log"):
        raise hdf5.Damaged(f"its link is {link!r}.")
    columns = {name: int(file.attrs[name]) for name in OffsetColumns._fields if name in file.attrs}
    extras: dict[str, Any] = {"link": link, "offset_columns": OffsetColumns(**columns)}
    if "standard_errors" in file:
        errors = hdf5.dataset(file, "standard_errors", "f", [outputs, None])[:]
        if errors.shape[1] - width not in (0, 1):
            raise hdf5.Damaged("'standard_errors' does not fit the weights.")
        extras["standard_errors"] = errors
        if "estimates" in file:
            extras["estimates"] = Estimates(
                *hdf5.dataset(file, "estimates", "f", [2, *errors.shape])
            )
    if "deviations" in file:
        extras["deviations"] = hdf5.dataset(file, "deviations", "f", [width])[run]
    return extras
