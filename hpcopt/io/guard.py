"""A guard stands between HDF5 and a file that is being written, and hides failures from HDF5."""

from __future__ import annotations

import io
import os
from collections.abc import Callable
from typing import Any


def write_all(descriptor: int, view: memoryview, offset: int) -> None:
    """Write all the bytes at this offset, in as many calls as that takes."""
    while view:
        done = os.pwrite(descriptor, view, offset)
        view, offset = view[done:], offset + done


class Guard(io.RawIOBase):
    """This is the file as HDF5 sees it. It has no buffer, since other ranks may write too.

    It keeps a failed write from HDF5, which would go on failing, loudly, until the process ends.
    """

    def __init__(self, descriptor: int) -> None:
        self.descriptor, self.position = descriptor, 0
        self.error: OSError | None = None

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        end = os.fstat(self.descriptor).st_size if whence == os.SEEK_END else 0
        self.position = end + offset
        return self.position

    def tell(self) -> int:
        return self.position

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        view[:] = os.pread(self.descriptor, len(view), self.position).ljust(len(view), b"\0")
        self.position += len(view)
        return len(view)

    def write(self, data: Any) -> int:
        view = memoryview(data).cast("B")
        start, self.position = self.position, self.position + len(view)
        self._attempt(lambda: write_all(self.descriptor, view, start))
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        end = self.position if size is None else size
        self._attempt(lambda: os.ftruncate(self.descriptor, end))
        return end

    def _attempt(self, action: Callable[[], None]) -> None:
        try:
            action()
        except OSError as error:
            self.error = self.error or error
