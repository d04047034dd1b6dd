"""This module opens a model file of any family. docs/formats.md gives the layouts."""

from __future__ import annotations

import os
from typing import Any

from hpcopt.factors.model import FACTOR_MODEL, FactorModel
from hpcopt.io import hdf5
from hpcopt.io.text.streams import TextStream
from hpcopt.linear.model import LINEAR_MODEL, LinearModel
from hpcopt.networks.model import NETWORK_MODEL, NetworkModel

_FAMILIES: dict[str | None, Any] = {
    LINEAR_MODEL.name: LinearModel,
    NETWORK_MODEL.name: NetworkModel,
    FACTOR_MODEL.name: FactorModel,
}


def is_model(path: str) -> bool:
    """Return whether a file claims to be a model, be it whole or not."""
    if not os.path.isfile(path):
        return False
    if hdf5.is_hdf5(path):
        return hdf5.kind_of(path) in _FAMILIES
    return TextStream(path).head.lstrip().startswith(b"solver_type")


def load_model(path: str | os.PathLike[str]) -> Any:
    """Open a model written by hpcopt or by LIBLINEAR.

    >>> model = hpcopt.load_model("model.h5")
    >>> model.predict(X)
    """
    kind = hdf5.kind_of(os.fspath(path)) if hdf5.is_hdf5(path) else None
    return _FAMILIES.get(kind, LinearModel).load(path)
