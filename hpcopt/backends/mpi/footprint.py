"""This module estimates, before the memory is spent, whether a fit will have enough.

Before the data is read, the estimates err low, so that a job that could have run is not refused.
Once it is packed, the model's width is known too.
"""

from __future__ import annotations

import math
import os
import socket
from collections.abc import Sequence

import numpy as np

from hpcopt.errors import InputError
from hpcopt.io.options import ReadOptions
from hpcopt.io.reading import find_files, name_of
from hpcopt.io.registry import open_file
from hpcopt.parallel.communicator import Communicator
from hpcopt.parallel.memory import available_bytes, resident_bytes

_RANK_BYTES = 150e6  # Python, the libraries and the kernels
_ROW_BYTES = 80  # labels, margins and their derivatives
_CLASS_BYTES = 16  # a margin and its derivative, for each row and class
_ENTRY_BYTES, _BINARY_ENTRY_BYTES = 12, 4
_FILES_SAMPLED = 8
_MARGIN = 0.8  # the share of the solve's estimate that must fit
_WORTH_ASKING = 50e6


def require_memory(
    sources: Sequence[str], options: ReadOptions, comm: Communicator, stated: float | None
) -> None:
    """Refuse data that cannot be loaded. `stated` is the user's word on each host's bytes."""
    paths = [path for path in find_files(sources, comm) if comm.is_root and os.path.isfile(path)]
    with comm.together():
        sample = paths[:: max(1, len(paths) // _FILES_SAMPLED)]
        share = sum(map(os.path.getsize, sample)) / max(1, sum(map(os.path.getsize, paths)))
        needed = sum(_bytes_loaded(path, options) for path in sample) / (share or 1)
    _require(comm.broadcast(needed), f"{name_of(sources)}: needs", "", comm, stated)


def require_memory_for_classes(
    source: str, rows: int, classes: int, comm: Communicator, stated: float | None
) -> None:
    """Refuse classes that are too many for a score of each in every row."""
    subject = f"{source}: has {classes:,} different labels, and as classes they need"
    advice = " If the label is a quantity, use --loss squared."
    _require(_CLASS_BYTES * rows * classes, subject, advice, comm, stated)


def require_memory_for_solve(
    source: str, more: float, comm: Communicator, stated: float | None
) -> float:
    """Refuse a solve that adds too many bytes on each rank. Return the largest rank's estimate."""
    held = resident_bytes()
    total, more_in_all = comm.total(held + more, more)
    needed = _MARGIN * (total - comm.size * _RANK_BYTES if stated else more_in_all)
    if needed > _WORTH_ASKING:  # What is in use now no longer counts as available.
        advice = " The model's vectors take much of it, so fewer hash bits would help too."
        _require(needed, f"{source}: needs", advice, comm, stated, _RANK_BYTES if stated else 0)
    return float(comm.max(np.array([held + more]))[0])


def _require(
    needed: float,
    subject: str,
    advice: str,
    comm: Communicator,
    stated: float | None,
    rank_bytes: float = _RANK_BYTES,
) -> None:
    """Refuse if any host lacks the memory for its ranks' share of the `needed` bytes."""
    hosts = comm.gather(socket.gethostname())
    host, nodes = hosts[comm.rank], len(set(hosts))
    ranks = hosts.count(host)
    memory, overhead = stated or available_bytes(ranks), ranks * rank_bytes
    wanted = needed * ranks / comm.size + overhead
    with comm.together():
        if wanted > memory:
            enough = max(nodes + 1, math.ceil(1.25 * needed / max(1, memory - overhead)))
            cure = (
                f"{enough:,} such nodes would do" if memory > overhead else "run fewer ranks on it"
            )
            raise InputError(
                f"{subject} about {wanted / 1e9:.3g} GB of memory on the node {host}, which has "
                f"{memory / 1e9:.3g} GB: {cure}. --memory GB overrides that figure.{advice}"
            )


def _bytes_loaded(path: str, options: ReadOptions) -> float:
    try:
        file = open_file(path, options)
    except InputError:  # The reader will report it, or can settle it with what a model knows.
        return 0
    if file is None:
        return 0
    rows, entries, is_binary = file.contents()
    return float(rows * _ROW_BYTES + entries * (_BINARY_ENTRY_BYTES if is_binary else _ENTRY_BYTES))
