"""An executor's own files, which all its Python workers map into memory.

PySpark would unpickle a cached partition in every task, and gives a task to any idle worker.
Spark removes the folder when the executor ends.
"""

from __future__ import annotations

import mmap
import os
import pickle
import secrets
import shutil
import struct
from contextlib import suppress
from pathlib import Path
from typing import Any

_ALIGNMENT = 64
_MAPPED: dict[Path, Any] = {}  # Mapping a partition afresh would fault in every page again.


class Missing(Exception):
    """This executor lacks something that an earlier task made, here or elsewhere."""


class ExecutorCache:
    """The items of one partition of one data set."""

    def __init__(self, owner: str, number: int) -> None:
        self.number = number
        self.folder = Path(os.environ["SPARK_LOCAL_DIRS"].split(",")[0], f"hpcopt-{owner}-{number}")

    def has(self, key: str) -> bool:
        return (self.folder / key).exists()

    def put(self, key: str, item: Any) -> None:
        buffers: list[pickle.PickleBuffer] = []
        outline = pickle.dumps(item, 5, buffer_callback=buffers.append)
        self.folder.mkdir(exist_ok=True)
        temporary, spans = self.folder / secrets.token_hex(8), []
        with temporary.open("wb") as file:
            for buffer in buffers:
                file.write(bytes(-file.tell() % _ALIGNMENT))
                spans.append((file.tell(), file.write(buffer.raw())))
            start = file.tell()
            file.write(pickle.dumps((outline, spans)) + struct.pack("q", start))
        temporary.replace(self.folder / key)

    def get(self, key: str, keep_mapped: bool = False) -> Any:
        path = self.folder / key
        if path in _MAPPED:
            return _MAPPED[path]
        try:
            with path.open("rb") as file:  # A private mapping is writable, as the kernels expect.
                view = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY))
        except FileNotFoundError:
            raise Missing from None
        outline, spans = pickle.loads(view[struct.unpack("q", view[-8:])[0] : -8])
        item = pickle.loads(outline, buffers=[view[start : start + size] for start, size in spans])
        if keep_mapped:
            for stale in [other for other in _MAPPED if not other.exists()]:
                del _MAPPED[stale]
            _MAPPED[path] = item
        return item

    def remove(self, key: str) -> None:
        with suppress(FileNotFoundError):
            (self.folder / key).unlink()

    def clear(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)
        _MAPPED.clear()
