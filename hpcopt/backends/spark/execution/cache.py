"""An executor keeps its partitions in files, which all its Python workers map into memory.

Spark's own cache would not do: PySpark unpickles a cached partition in every task, and gives a
task to any idle worker. Spark removes the files if the executor ends.
"""

from __future__ import annotations

import mmap
import os
import pickle
import secrets
import shutil
import socket
import struct
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

_ALIGNMENT = 64
_POSITION = struct.Struct("q")
_MAPPED: dict[Path, list[Any]] = {}  # Mapping a partition afresh would fault in every page again.


class Missing(Exception):
    """This executor lacks something that an earlier task has made, here or elsewhere."""


class ExecutorCache:
    """This cache holds what belongs to one partition of one data set: a list for each key."""

    def __init__(self, owner: str, number: int, checksum: int) -> None:
        self.owner, self.number = owner, number
        # A task that Spark ran twice may have left other rows under the same number.
        self.folder = folder_of(owner) / f"{number}-{checksum:x}"

    def has(self, key: str) -> bool:
        return (self.folder / key).exists()

    def put(self, key: str, records: Iterable[Any]) -> None:
        self.adopt(key, write_records(self.owner, records))

    def adopt(self, key: str, written: Path) -> None:
        """Give a file from `write_records` its place."""
        self.folder.mkdir(exist_ok=True)
        written.replace(self.folder / key)

    def get(self, key: str, keep_mapped: bool = False) -> list[Any]:
        path = self.folder / key
        if path in _MAPPED:
            return _MAPPED[path]
        records = _map_records(path)
        if keep_mapped:
            for stale in [other for other in _MAPPED if not other.exists()]:
                del _MAPPED[stale]
            _MAPPED[path] = records
        return records

    def remove(self, key: str) -> None:
        _erase(self.folder / key)


def folder_of(owner: str) -> Path:
    """Return this executor's folder for one data set."""
    return Path(os.environ["SPARK_LOCAL_DIRS"].split(",")[0], f"hpcopt-{owner}")


def write_records(owner: str, records: Iterable[Any]) -> Path:
    """Write records to a new file as they come, with their arrays aligned and out of band."""
    path = folder_of(owner) / secrets.token_hex(8)
    path.parent.mkdir(exist_ok=True)
    contents = []
    try:
        with path.open("wb") as file:
            for record in records:
                buffers: list[pickle.PickleBuffer] = []
                outline = pickle.dumps(record, 5, buffer_callback=buffers.append)
                spans = []
                for buffer in buffers:
                    file.write(bytes(-file.tell() % _ALIGNMENT))
                    spans.append((file.tell(), file.write(buffer.raw())))
                contents.append((outline, spans))
            start = file.tell()
            file.write(pickle.dumps(contents) + _POSITION.pack(start))
    except BaseException:
        path.unlink(missing_ok=True)
        raise
    return path


def clear(owner: str) -> str:
    """Remove all that this executor holds of a data set, and return a name for the executor."""
    folder = folder_of(owner)
    for path in list(folder.glob("*/*")):
        _erase(path)
    shutil.rmtree(folder, ignore_errors=True)
    return f"{socket.gethostname()}:{folder}"


def _map_records(path: Path) -> list[Any]:
    try:
        with path.open("rb") as file:  # A private mapping is writable, as the kernels expect.
            view = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY))
    except FileNotFoundError:
        raise Missing from None
    (start,) = _POSITION.unpack(view[-_POSITION.size :])
    return [
        pickle.loads(outline, buffers=[view[at : at + size] for at, size in spans])
        for outline, spans in pickle.loads(view[start : -_POSITION.size])
    ]


def _erase(path: Path) -> None:
    """Remove a file. It is emptied too, since its room stays taken while an idle worker maps it."""
    _MAPPED.pop(path, None)
    with suppress(FileNotFoundError, IsADirectoryError), path.open("rb+") as file:
        path.unlink()
        file.truncate(0)
