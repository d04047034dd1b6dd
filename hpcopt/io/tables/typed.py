"""This module holds what the readers of typed tables share. Parquet is one such format."""

from __future__ import annotations

import os
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from hpcopt.errors import InputError
from hpcopt.io.files.base import Contents, Part
from hpcopt.io.options import LabelRule, ReadOptions
from hpcopt.io.tables import arrow
from hpcopt.io.tables.table import MAX_COLUMNS, Batch, TableFile, too_many_columns
from hpcopt.io.text.streams import TextStream

_SAMPLE_CELLS, _SAMPLE_BYTES = 100_000, 16 << 20


class _Chunk(NamedTuple):
    first_row: int
    rows: int
    columns: list[pa.Array]


class TypedTable(TableFile):
    """This is a table whose format names its columns, types them and counts its rows."""

    first_row = 0  # for messages, if the table is a piece of a longer one

    def __init__(self, stream: TextStream, options: ReadOptions) -> None:
        super().__init__(stream, options)
        schema, self.rows = self.describe()
        # pandas saves its row numbers under such a name.
        fields = [field for field in schema if not field.name.startswith("__index_level_")]
        if len(fields) > MAX_COLUMNS:
            raise too_many_columns(self.name)
        self._fields, self.header = fields, [field.name for field in fields]
        self.width, self.has_rows = len(fields), self.rows > 0

    @abstractmethod
    def describe(self) -> tuple[pa.Schema, int]:
        """Return the table's schema and its number of rows."""

    @abstractmethod
    def batches(self, columns: list[str], start: int, stop: int) -> Iterable[pa.RecordBatch]:
        """Yield these columns of the rows from `start` up to `stop`, in bounded memory."""

    def row_near(self, row: int) -> int:
        """Return a row near this one from which reading is cheap."""
        return row

    @property
    def is_empty(self) -> bool:
        return not (self.width and self.rows)

    def holds_typed_numbers(self, place: int) -> bool:
        return place < self.width and arrow.is_numeric(self._fields[place].type)

    def contents(self) -> Contents:
        entries = min(self.rows * self.width, os.path.getsize(self.path) / 12)
        return Contents(self.rows, entries)

    def use(self, places: Sequence[int]) -> None:
        super().use(places)
        self._refuse_nested([place for place in self.used if place < self.width])

    def chunks(self, part: Part) -> Iterator[_Chunk]:
        start, stop = map(self.row_near, part.of(self.rows))
        return self._chunks([place for place in self.used if place < self.width], start, stop)

    def own_samples(self, places: Sequence[int]) -> list[list[str]]:
        self._refuse_nested(places)
        samples: list[list[str]] = [[] for _ in places]
        rows, size = min(self.rows, max(20, _SAMPLE_CELLS // self.width)), 0
        for chunk in self._chunks(places, 0, rows):
            for sample, column in zip(samples, chunk.columns, strict=True):
                sample += map(str.strip, arrow.texts([column]).tolist())
                size += column.nbytes
            if size > _SAMPLE_BYTES:
                break
        return samples

    def own_batch(self, chunk: _Chunk, places: Sequence[int]) -> Batch:
        columns, rows = chunk.columns, np.arange(chunk.rows)
        if columns and self.options.rule is not LabelRule.OPTIONAL:
            is_empty = arrow.is_null(columns[0])
            for column in columns[1:]:
                if is_empty.any():
                    is_empty &= arrow.is_null(column)
            if is_empty.any():
                self.notes.add("rows in which every cell is null are left out.")
                rows = rows[~is_empty]
                columns = [column.take(rows) for column in columns]

        def error(row: int, cause: str) -> InputError:
            return InputError(f"{self.name}, row {chunk.first_row + rows[row] + 1}: {cause}")

        return Batch(dict(zip(places, columns, strict=True)), rows.size, error)

    def _chunks(self, places: Sequence[int], start: int, stop: int) -> Iterator[_Chunk]:
        names = [self._fields[place].name for place in places]
        for batch in self.batches(names, start, stop) if start < stop else ():
            by_name = dict(zip(batch.schema.names, batch.columns, strict=True))
            columns = [arrow.plain(by_name[name]) for name in names]
            yield _Chunk(self.first_row + start, batch.num_rows, columns)
            start += batch.num_rows

    def _refuse_nested(self, places: Sequence[int]) -> None:
        for field in (self._fields[place] for place in places):
            if pa.types.is_nested(field.type):
                raise InputError(
                    f"{self.name}: the column {field.name!r} holds lists or structures. "
                    "Flatten it, or leave it out with --ignore."
                )
