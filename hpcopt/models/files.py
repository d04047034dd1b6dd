"""Model files. docs/formats.md gives the layout of the HDF5 form."""

from __future__ import annotations

import json
import os

import numpy as np

from hpcopt import __version__
from hpcopt.data import hdf5
from hpcopt.data.labels import Label
from hpcopt.data.rows import MAX_FEATURE_ID
from hpcopt.data.streams import TextStream
from hpcopt.data.tables.encoding import Encoding
from hpcopt.models.liblinear import read_liblinear, write_liblinear
from hpcopt.models.linear import LinearModel
from hpcopt.objectives.losses import LOSSES

LINEAR_MODEL = hdf5.Kind("linear model", 1)


def is_hdf5_name(path: str | os.PathLike[str]) -> bool:
    return os.fspath(path).lower().endswith((".h5", ".hdf5"))


def is_model(path: str) -> bool:
    """Whether a file claims to be a model, be it whole or not."""
    if not os.path.isfile(path):
        return False
    if hdf5.is_hdf5(path):
        return hdf5.kind_of(path) == LINEAR_MODEL.name
    return TextStream(path).head.lstrip().startswith(b"solver_type")


def save_model(model: LinearModel, path: str | os.PathLike[str]) -> None:
    if not is_hdf5_name(path):
        write_liblinear(model, path)
        return
    with hdf5.writing(path, LINEAR_MODEL) as file:
        file.attrs["written_by"] = f"hpcopt {__version__}"
        file.attrs["loss"] = hdf5.checked_text(model.loss)
        file.attrs["index_base"] = model.index_base
        file.attrs["features"] = model.features
        file.attrs["settings"] = hdf5.checked_text(json.dumps(model.settings))
        file.attrs["softmax"] = int(model.is_softmax)
        if model.standard_errors is not None:
            hdf5.put(file, "standard_errors", model.standard_errors)
        if model.encoding:
            model.encoding.save(file)
        hdf5.put(file, "ids", model.ids)
        hdf5.put(file, "weights", model.weights)
        hdf5.put(file, "intercepts", model.intercepts)
        if model.labels is not None and isinstance(model.labels[0], str):
            hdf5.put_words(file, "labels", [str(label) for label in model.labels])
        elif model.labels is not None:
            hdf5.put(file, "labels", np.array(model.labels))


def load_model(path: str | os.PathLike[str]) -> LinearModel:
    """Open a model written by hpcopt or by LIBLINEAR.

    >>> model = hpcopt.load_model("model.h5")
    >>> model.predict(X)
    """
    if not hdf5.is_hdf5(path):
        return read_liblinear(path)
    with hdf5.reading(path, LINEAR_MODEL) as file:
        loss = hdf5.text(file.attrs["loss"])
        base, features = int(file.attrs["index_base"]), int(file.attrs["features"])
        if loss not in LOSSES or base not in (0, 1) or not 0 <= features <= MAX_FEATURE_ID + 1:
            raise hdf5.Damaged(f"loss is {loss!r}, index_base {base} and features {features}.")
        ids = hdf5.dataset(file, "ids", "iu", [None])[:].astype(np.int64)
        if (np.diff(ids, prepend=base - 1, append=base + features) <= 0).any():
            raise hdf5.Damaged("'ids' is out of order or out of range.")
        weights = hdf5.dataset(file, "weights", "f", [None, ids.size])[:].astype(np.float64)
        intercepts = hdf5.dataset(file, "intercepts", "f", [len(weights)])[:].astype(np.float64)
        if not (np.isfinite(weights).all() and np.isfinite(intercepts).all()):
            raise hdf5.Damaged("a weight is not finite.")
        labels: list[Label] | None = None
        if LOSSES[loss].classifies:
            stored = hdf5.dataset(file, "labels", "fiuSO", [max(2, len(weights))])
            words = stored.dtype.kind in "SO"
            labels = [hdf5.text(label) if words else float(label) for label in stored[:]]
        if len(weights) == 0 or len(weights) == 2 == len(labels or []):
            raise hdf5.Damaged(f"it has {len(weights)} rows of weights.")
        errors, is_softmax = None, bool(file.attrs.get("softmax", 0))
        if "standard_errors" in file:
            errors = hdf5.dataset(file, "standard_errors", "f", [len(weights), None])[:]
            if errors.shape[1] - ids.size not in (0, 1):
                raise hdf5.Damaged("'standard_errors' does not fit the weights.")
        settings, encoding = dict(json.loads(file.attrs["settings"])), Encoding.load(file)
    known = labels, base, features, settings, encoding, is_softmax, errors
    return LinearModel(loss, ids.astype(np.uint32), weights, intercepts, *known)
