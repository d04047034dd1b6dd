"""This module opens and saves a model file of any family.

docs/reference/formats.md gives the layouts.
"""

from __future__ import annotations

import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from hpcopt.errors import InputError
from hpcopt.factors.files import FACTOR_MODEL, write_factors
from hpcopt.factors.model import FactorModel
from hpcopt.factors.sharded import ShardedFactors, load_factors
from hpcopt.io import hdf5
from hpcopt.io.output import is_stream
from hpcopt.io.text.streams import STANDARD_INPUT, TextStream
from hpcopt.linear.model import LINEAR_MODEL, LinearModel
from hpcopt.networks.model import NETWORK_MODEL, NetworkModel
from hpcopt.parallel.communicator import Communicator
from hpcopt.parallel.ranges import Ranges
from hpcopt.parallel.shares import Share, is_wide, read_shares

_LOADERS: dict[str | None, Callable[[str, Share], Any]] = {
    LINEAR_MODEL.name: LinearModel.load,
    NETWORK_MODEL.name: NetworkModel.load,
    FACTOR_MODEL.name: load_factors,
}


def is_model(path: str) -> bool:
    """Return whether a file claims to be a model, be it whole or not."""
    if not os.path.isfile(path):
        return False
    if hdf5.is_hdf5(path):
        return hdf5.kind_of(path) in _LOADERS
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
    return load_on_ranks(os.fspath(path), Communicator())


def load_on_ranks(path: str, comm: Communicator) -> Any:
    """Open a model on every rank, or shard a wide one."""
    with _seekable(path, comm) as copy:
        own = read_shares(copy, comm, partial(_load_share, copy))
    if isinstance(own, ShardedFactors):
        shard = replace(own, comm=comm)
        if any(directory.has_repeats() for directory in shard.directories):
            raise InputError(f"{path}: this factor model is damaged: it has an id twice.")
        return shard
    if isinstance(own, FactorModel) or comm.size == 1 or not is_wide(own.features):
        return own
    encoding = own.encoding and own.encoding.on(comm)
    return replace(own, encoding=encoding, ranges=Ranges(comm, own.ids))


def save_from_ranks(model: Any, path: str, comm: Communicator) -> None:
    """Write the model that the ranks have fitted together."""
    if isinstance(model, FactorModel):
        write_factors(model, path, comm)
    else:
        model.save_from(comm, path)


def _load_share(path: str, share: Share) -> Any:
    kind = hdf5.kind_of(path) if hdf5.is_hdf5(path) else None
    return _LOADERS.get(kind, LinearModel.load)(path, share)


@contextmanager
def _seekable(path: str, comm: Communicator) -> Iterator[str]:
    """Yield a file's name or, since HDF5 must seek, that of the root's copy of a pipe."""
    if not comm.broadcast(path == STANDARD_INPUT or is_stream(path)):
        yield path
        return
    with ExitStack() as stack:
        names = "", ""
        with comm.together():
            if comm.is_root:
                stream = TextStream(path, is_text=False)
                copy = stack.enter_context(tempfile.NamedTemporaryFile())
                copy.writelines(stream.chunks)
                copy.flush()
                names = copy.name, stream.name
        temporary, original = comm.broadcast(names)
        try:
            yield temporary
        except InputError as error:
            raise InputError(str(error).replace(temporary, original)) from None
