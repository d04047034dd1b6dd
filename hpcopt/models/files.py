"""Model files. docs/formats.md gives the layout of the HDF5 form."""

from __future__ import annotations

import os
from typing import Any

from hpcopt.data import hdf5
from hpcopt.data.streams import TextStream
from hpcopt.models.factors import FACTOR_MODEL, FactorModel
from hpcopt.models.liblinear import read_liblinear, write_liblinear
from hpcopt.models.linear import LinearModel
from hpcopt.models.network import NETWORK_MODEL, NetworkModel
from hpcopt.models.predictor import read_predictor, write_predictor

LINEAR_MODEL = hdf5.Kind("linear model", 1)
_LOADERS: dict[str, Any] = {
    FACTOR_MODEL.name: FactorModel.load,
    NETWORK_MODEL.name: NetworkModel.load,
}


def is_hdf5_name(path: str | os.PathLike[str]) -> bool:
    return os.fspath(path).lower().endswith((".h5", ".hdf5"))


def is_model(path: str) -> bool:
    """Whether a file claims to be a model, be it whole or not."""
    if not os.path.isfile(path):
        return False
    if hdf5.is_hdf5(path):
        return hdf5.kind_of(path) in (LINEAR_MODEL.name, *_LOADERS)
    return TextStream(path).head.lstrip().startswith(b"solver_type")


def save_linear(model: LinearModel, path: str | os.PathLike[str]) -> None:
    if not is_hdf5_name(path):
        write_liblinear(model, path)
        return
    with hdf5.writing(path, LINEAR_MODEL) as file:
        write_predictor(file, model)
        file.attrs["softmax"] = int(model.is_softmax)
        hdf5.put(file, "weights", model.weights)
        hdf5.put(file, "intercepts", model.intercepts)
        if model.standard_errors is not None:
            hdf5.put(file, "standard_errors", model.standard_errors)


def load_model(path: str | os.PathLike[str]) -> Any:
    """Open a model written by hpcopt or by LIBLINEAR.

    >>> model = hpcopt.load_model("model.h5")
    >>> model.predict(X)
    """
    if not hdf5.is_hdf5(path):
        return read_liblinear(path)
    return _LOADERS.get(hdf5.kind_of(os.fspath(path)) or "", _load_linear)(path)


def _load_linear(path: str | os.PathLike[str]) -> LinearModel:
    with hdf5.reading(path, LINEAR_MODEL) as file:
        intercepts, errors = hdf5.finite(file, "intercepts", [None]), None
        known = read_predictor(file, intercepts.size)
        weights = hdf5.finite(file, "weights", [intercepts.size, known["ids"].size])
        if "standard_errors" in file:
            errors = hdf5.dataset(file, "standard_errors", "f", [len(weights), None])[:]
            if errors.shape[1] - weights.shape[1] not in (0, 1):
                raise hdf5.Damaged("'standard_errors' does not fit the weights.")
        known |= {"is_softmax": bool(file.attrs["softmax"]), "standard_errors": errors}
    return LinearModel(weights=weights, intercepts=intercepts, **known)
