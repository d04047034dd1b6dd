"""Estimating, before data is loaded, whether it will fit in memory.

The estimate errs low, so that a job that could have run is not refused.
"""

from __future__ import annotations

import math
import os
import socket
from collections.abc import Sequence

from hpcopt.errors import InputError
from hpcopt.io.formats import Format, detect_format
from hpcopt.io.options import ReadOptions
from hpcopt.io.reading import find_files, name_of
from hpcopt.io.store import reader as store
from hpcopt.io.text.streams import TextStream
from hpcopt.parallel.communicator import Communicator
from hpcopt.parallel.memory import available_bytes

_RANK_BYTES = 150e6  # Python, the libraries and the kernels
_ROW_BYTES = 80  # labels, margins and their derivatives
_ENTRY_BYTES, _BINARY_ENTRY_BYTES = 12, 4
_LEAST_COMPRESSION = 2.0
_FILES_SAMPLED = 8


def require_memory(
    sources: Sequence[str], options: ReadOptions, comm: Communicator, stated: float | None
) -> None:
    """`stated` is the user's word on the bytes that each host has."""
    paths = [path for path in find_files(sources, comm) if comm.is_root and os.path.isfile(path)]
    with comm.together():
        sample = paths[:: max(1, len(paths) // _FILES_SAMPLED)]
        share = sum(map(os.path.getsize, sample)) / max(1, sum(map(os.path.getsize, paths)))
        needed = sum(_bytes_loaded(path, options) for path in sample) / (share or 1)
    needed = comm.broadcast(needed)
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
                f"{name_of(sources)}: needs about {wanted / 1e9:.3g} GB of memory on the node "
                f"{host}, which has {memory / 1e9:.3g} GB: {cure}. "
                "--memory GB overrides that figure."
            )


def _bytes_loaded(path: str, options: ReadOptions) -> float:
    stream = TextStream(path)
    if not stream.head:
        return 0
    found = detect_format(path, stream, options)
    if found is Format.STORE:
        rows, entries, is_binary = store.size_of(path)
        return rows * _ROW_BYTES + entries * (_BINARY_ENTRY_BYTES if is_binary else _ENTRY_BYTES)
    if found is Format.PARQUET:
        from hpcopt.io.tables.parquet import count_rows

        return max(os.path.getsize(path), count_rows(path) * _ROW_BYTES)
    head = stream.head[: 1 << 16]
    if found is Format.LIBSVM:
        is_binary = head.count(b":1 ") + head.count(b"\n") >= head.count(b":")
        entries_bytes = head.count(b":") * (_BINARY_ENTRY_BYTES if is_binary else _ENTRY_BYTES)
    else:
        entries_bytes = 8 * max(head.count(separator) for separator in (b",", b";", b"\t", b"|"))
    unpacking = _LEAST_COMPRESSION if stream.is_compressed else 0.5 if stream.is_transcoded else 1
    return (
        (entries_bytes + head.count(b"\n") * _ROW_BYTES)
        / len(head)
        * os.path.getsize(path)
        * unpacking
    )
