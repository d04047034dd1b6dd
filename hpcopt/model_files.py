"""This module opens and saves a model file of any family.

docs/reference/formats.md gives the layouts.
"""

from __future__ import annotations

import os
import tempfile
from contextlib import suppress
from dataclasses import replace
from typing import Any, cast

from hpcopt.errors import InputError
from hpcopt.factors.files import FACTOR_MODEL, write_factors
from hpcopt.factors.model import FactorModel
from hpcopt.factors.sharded import ShardedFactors
from hpcopt.io import hdf5
from hpcopt.io.output import is_stream
from hpcopt.io.text.streams import STANDARD_INPUT, TextStream
from hpcopt.linear.model import LINEAR_MODEL, LinearModel
from hpcopt.networks.model import NETWORK_MODEL, NetworkModel
from hpcopt.parallel.communicator import Communicator
from hpcopt.parallel.ranges import Ranges

_SHARDED_FROM = 1 << 22  # weights; with fewer, a copy on each rank costs less than the lookups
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
    """Open a model that hpcopt or LIBLINEAR has written.

    Parameters
    ----------
    path : path
        The model's file.

    Returns
    -------
    model : linear model, network or factorisation
        Each has `predict` and `save`. A linear model also has `decision_function`,
        `predict_proba`, `coef_`, `intercept_`, `classes_` and `coef_table`, and for very wide
        models `ids` and `weights` of the features in use. A network has `coefs_` and `intercepts_`
        instead of weights. A factorisation has the lists of `MatrixFactorization`.

    Examples
    --------
    >>> from hpcopt import Ridge, load_model
    >>> Ridge(alpha=0).fit([[0], [1]], [1, 3]).save("line.h5")
    >>> load_model("line.h5").predict([[2]]).round(6).tolist()
    [5.0]
    """
    if is_stream(path):
        return _load_piped(os.fspath(path))
    kind = hdf5.kind_of(os.fspath(path)) if hdf5.is_hdf5(path) else None
    return _FAMILIES.get(kind, LinearModel).load(path)


def load_on_ranks(path: str, comm: Communicator) -> Any:
    """Open a model on every rank, or shard a large one. Only the root can read a pipe."""
    is_piped = comm.broadcast(path == STANDARD_INPUT or is_stream(path))
    if comm.size > 1 and not is_piped and comm.broadcast(comm.is_root and _is_large(path)):
        return _load_shard(path, comm)
    with comm.together():
        load = _load_piped if is_piped else load_model
        model = load(path) if comm.is_root or not is_piped else None
    return comm.broadcast(model) if is_piped else model


def save_from_ranks(model: Any, path: str, comm: Communicator) -> None:
    """Write the model that the ranks have fitted together."""
    if isinstance(model, LinearModel):
        model.save_from(comm, path)
    elif isinstance(model, ShardedFactors):
        write_factors(model, path, comm)
    else:
        with comm.together():
            if comm.is_root:
                model.save(path)


def _is_large(path: str) -> bool:
    """Return whether a file is a model worth sharding. Loading it reports any fault."""
    with suppress(InputError), hdf5.reading(path, LINEAR_MODEL) as file:
        return file["weights"].size > _SHARDED_FROM and "preparation" not in file
    with suppress(InputError), hdf5.reading(path, FACTOR_MODEL) as file:
        return file["user_factors"].size + file["item_factors"].size > _SHARDED_FROM
    return False


def _load_shard(path: str, comm: Communicator) -> Any:
    """Open this rank's run of a linear model's features, or of a factorisation's ids."""
    with comm.together():
        own = _FAMILIES.get(hdf5.kind_of(path), LinearModel).load(path, (comm.rank, comm.size))
    if isinstance(own, LinearModel):
        return replace(own, ranges=Ranges(comm, own.ids))
    shard = cast(ShardedFactors, ShardedFactors.of(own, comm))
    if any(directory.has_repeats() for directory in shard.directories):
        raise InputError(f"{path}: this factor model is damaged: it has an id twice.")
    return shard


def _load_piped(path: str) -> Any:
    """Open a model through a temporary copy, since HDF5 must seek and a pipe is read only once."""
    stream = TextStream(path, is_text=False)
    with tempfile.NamedTemporaryFile() as copy:
        copy.writelines(stream.chunks)
        copy.flush()
        try:
            return load_model(copy.name)
        except InputError as error:
            raise InputError(str(error).replace(copy.name, stream.name)) from None
