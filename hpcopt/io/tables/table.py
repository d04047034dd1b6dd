"""This module says what a reader of tables must offer: batches of Arrow columns."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import pyarrow as pa

from hpcopt.errors import InputError
from hpcopt.io.files.base import DataFile
from hpcopt.io.files.finding import partition_columns
from hpcopt.io.words.keys import key

MAX_COLUMNS = 100_000


def too_many_columns(name: str) -> InputError:
    return InputError(f"{name}: has more than {MAX_COLUMNS:,} columns, the limit.")


class Batch(NamedTuple):
    """These are the rows of one chunk of a table, up to its first fault if it has one."""

    columns: dict[int, pa.Array]  # those in use, by their places in the table
    rows: int
    error: Callable[[int, str], InputError]  # It places a row and a cause in the file.
    fault: InputError | None = None


class TableFile(DataFile):
    """This is a file of columns. Hive's partition folders add theirs after the file's own."""

    header: list[str] | None  # the names of its own columns
    width: int  # the count of its own columns
    separator: str | None = None  # if it is text
    used: Sequence[int] = ()

    @abstractmethod
    def own_samples(self, places: Sequence[int]) -> list[list[str]]:
        """Return the first cells of these columns, as text."""

    @abstractmethod
    def own_batch(self, chunk: Any, places: Sequence[int]) -> Batch:
        """Decode these columns of one chunk."""

    def holds_typed_numbers(self, place: int) -> bool:
        """Return whether the file itself says that a column holds numbers."""
        return False

    @property
    def is_empty(self) -> bool:
        return self.width == 0

    @cached_property
    def partitions(self) -> dict[str, str]:
        """The columns that the file's folders give it, with their values."""
        options = self.options
        wanted = {options.label or "", options.weight or "", *options.column_names}
        found = partition_columns(self.path, wanted)
        own = set(map(key, self.header or ())) if found else ()
        return {name: value for name, value in found.items() if key(name) not in own}

    @cached_property
    def names(self) -> list[str]:
        """The names of all columns. One that has none is called by its number."""
        header = self.header or [""] * self.width
        own = [name or f"column {number}" for number, name in enumerate(header, 1)]
        return [*own, *self.partitions]

    @cached_property
    def places(self) -> dict[str, int]:
        """The first place of each name's key."""
        return {key(name): place for place, name in reversed(list(enumerate(self.names)))}

    def use(self, places: Sequence[int]) -> None:
        """Choose the columns that batches will have. No other is ever decoded."""
        self.used = sorted(set(places))

    def samples(self, places: Sequence[int]) -> dict[int, list[str]]:
        """Return the first cells of these columns, as text."""
        own = [place for place in places if place < self.width]
        found = dict(zip(own, self.own_samples(own), strict=True)) if own else {}
        values = enumerate(self.partitions.values(), self.width)
        return found | {place: [value] for place, value in values if place in places}

    def batch(self, chunk: Any) -> Batch:
        """Decode the columns in use of one chunk."""
        batch = self.own_batch(chunk, [place for place in self.used if place < self.width])
        for place, value in enumerate(self.partitions.values(), self.width):
            if place in self.used:
                batch.columns[place] = pa.repeat(pa.scalar(value, pa.large_string()), batch.rows)
        return batch
