"""This module says what a reader of a file format must offer. io/registry.py lists the readers.

A file is read in two stages. `chunks` fetches one part of it, in order and in bounded memory.
The chunks are then decoded, several at once on a rank's threads.
"""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Iterator
from fractions import Fraction
from typing import Any, NamedTuple

from hpcopt.io.files.tally import Tally
from hpcopt.io.options import ReadOptions
from hpcopt.io.rows import Rows
from hpcopt.io.text.streams import TextStream
from hpcopt.parallel.shares import Share


class Part(NamedTuple):
    """This is a contiguous part of a file, between two fractions of it."""

    start: Fraction = Fraction(0)
    stop: Fraction = Fraction(1)

    def of(self, total: int) -> tuple[int, int]:
        """Return where the part starts and stops among `total` bytes, rows or entries."""
        return int(total * self.start), int(total * self.stop)


WHOLE = Part()


class Contents(NamedTuple):
    """This is an estimate, which errs low, of what a file holds."""

    rows: float
    entries: float
    is_binary: bool = False  # whether all entries are 1


class DataFile(ABC):
    """This is an input file whose format is known. It can be pickled and sent to other ranks."""

    description = "a file"  # The registry sets it, for messages.
    has_rows = True  # A table may have only its header.
    is_divisible = True  # Whether a part can be read without reading all that comes before it.

    def __init__(self, stream: TextStream, options: ReadOptions) -> None:
        self.path, self.name, self.options = stream.path, stream.name, options
        self.notes: set[str] = set()  # warnings, which the root gives once for all ranks
        self.tally = Tally()

    @property
    def is_empty(self) -> bool:
        """Whether the file is known to hold nothing, not even columns."""
        return False

    @abstractmethod
    def chunks(self, part: Part) -> Iterator[Any]:
        """Yield a part's chunks in order. Parts that meet must neither share a row nor lose one."""

    def streamed_chunks(self, count: int) -> Iterator[Any]:
        """Yield all chunks, cut so that each `count` in a row are of about one size."""
        return self.chunks(WHOLE)

    def contents(self) -> Contents:
        """Estimate what the file holds, to tell whether it will fit in memory."""
        return Contents(rows=0, entries=os.path.getsize(self.path) / 12)


class RowsFile(DataFile):
    """This is a file whose features are numbered already, as in LIBSVM text or a store."""

    @abstractmethod
    def rows(self, chunk: Any) -> list[Rows]:
        """Decode one chunk. A fault is an InputError that names its place."""

    def encoding(self, share: Share = Share()) -> Any:
        """Return the `Encoding` of the table that the rows were made from, if they were."""
        return None
