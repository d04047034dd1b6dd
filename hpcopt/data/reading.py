"""The way in for all data: find the files, tell each one's format by its content, read it."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Iterator, Sequence

from hpcopt.data import hdf5, libsvm, store
from hpcopt.data.dataset import Dataset
from hpcopt.data.options import LabelRule
from hpcopt.data.rows import Rows
from hpcopt.data.streams import STANDARD_INPUT, TextStream
from hpcopt.errors import InputError
from hpcopt.parallel.communicator import Communicator
from hpcopt.parallel.threads import Team

_NOT_DATA = [
    (rb"(?i)\s*<(!doctype|html|head|body|\?xml)", "is an HTML or XML page. Did a download fail?"),
    (rb"version https://git-lfs", "is a Git LFS pointer. Fetch the data with: git lfs pull"),
    (rb"solver_type ", "is a LIBLINEAR model, where data is needed."),
    (rb"(?s).{257}ustar", "is a tar archive. Unpack it."),
    (re.escape(hdf5.SIGNATURE), "is an HDF5 file, which cannot be read compressed or from a pipe."),
]


def load(source: str, team: Team, rule: LabelRule = LabelRule.REQUIRED) -> Dataset:
    """Give each rank an even share of the rows to keep."""
    turns: list[list[Rows]] = []
    for path in find_files([source], team.comm):
        if _is_store(path, team.comm):
            turns.append(store.read_share(path, team.comm, rule))
        else:
            turns += _text_rounds(path, team, rule)
    return Dataset.of(name_of([source]), turns, team.comm)


def read_rounds(sources: Sequence[str], team: Team, rule: LabelRule) -> Iterator[list[Rows]]:
    """All rows in bounded memory: each round gives the ranks, in order, the next ones."""
    for path in find_files(sources, team.comm):
        if _is_store(path, team.comm):
            yield from store.read_rounds(path, team.comm, rule)
        else:
            yield from _text_rounds(path, team, rule)


def find_files(sources: Sequence[str], comm: Communicator) -> list[str]:
    """Expand folders and wildcards, on the root, so that all ranks see one list."""
    with comm.together():
        paths = [path for source in sources for path in _expand(source)] if comm.is_root else []
    return comm.broadcast(paths)


def name_of(sources: Sequence[str]) -> str:
    first = "standard input" if sources[0] == STANDARD_INPUT else sources[0]
    return first if len(sources) == 1 else f"{first} and {len(sources) - 1} more"


def _expand(source: str) -> list[str]:
    if os.path.isdir(source):
        try:
            # Spark and Hadoop mark their own files, such as _SUCCESS, by the first character.
            names = [name for name in os.listdir(source) if name[0] not in "._"]
        except OSError as error:
            raise InputError(f"{source}: {error.strerror}.") from None
        found = [os.path.join(source, name) for name in names]
    elif source == STANDARD_INPUT or os.path.exists(source):
        return [source]
    elif not (found := glob.glob(source)):
        raise InputError(f"{source}: no such file or folder.")
    return [path for entry in sorted(found, key=_counting_order) for path in _expand(entry)]


def _counting_order(name: str) -> list[str]:
    """part-2 comes before part-10."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", name)]


def _is_store(path: str, comm: Communicator) -> bool:
    with comm.together():
        found = comm.is_root and os.path.isfile(path) and hdf5.is_hdf5(path)
    return comm.broadcast(found)


def _text_rounds(path: str, team: Team, rule: LabelRule) -> Iterator[list[Rows]]:
    with team.comm.together():
        stream = TextStream(path) if team.comm.is_root else None
        for pattern, cause in _NOT_DATA:
            if stream and re.match(pattern, stream.head):
                raise InputError(f"{stream.name}: {cause}")
    return libsvm.read_rounds(path, stream, team, rule)
