"""This module estimates, before the memory is spent, whether a fit will have enough.

The estimates err low, so that a job that could have run is not refused.
"""

from __future__ import annotations

import math
import os
import socket
from collections.abc import Sequence

from hpcopt.errors import InputError
from hpcopt.io.options import ReadOptions
from hpcopt.io.reading import find_files, name_of
from hpcopt.io.registry import open_file
from hpcopt.parallel.communicator import Communicator
from hpcopt.parallel.memory import available_bytes

_RANK_BYTES = 150e6  # Python, the libraries and the kernels
_ROW_BYTES = 80  # labels, margins and their derivatives
_CLASS_BYTES = 16  # a margin and its derivative, for each row and class
_ENTRY_BYTES, _BINARY_ENTRY_BYTES = 12, 4
_FILES_SAMPLED = 8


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


def _require(
    needed: float, subject: str, advice: str, comm: Communicator, stated: float | None
) -> None:
    """Refuse if any host lacks the memory for its ranks' share of the `needed` bytes."""
    hosts = comm.gather(socket.gethostname())
    host, nodes = hosts[comm.rank], len(set(hosts))
    ranks = hosts.count(host)
    memory, overhead = stated or available_bytes(ranks), ranks * _RANK_BYTES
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
