"""This module reads pandas, Polars and Arrow tables through the same encoder as files."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Iterable
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import pyarrow as pa

from hpcopt.io.files.base import WHOLE
from hpcopt.io.files.schedule import Notes
from hpcopt.io.options import LabelRule, ReadOptions
from hpcopt.io.rows import Rows
from hpcopt.io.tables import arrow
from hpcopt.io.tables.encoding import Encoding
from hpcopt.io.tables.merging import Progress, merge_on_ranks
from hpcopt.io.tables.schema import design_encoding
from hpcopt.io.tables.typed import TypedTable
from hpcopt.io.tables.vectorise import table_decoder
from hpcopt.io.words.keys import key
from hpcopt.parallel.threads import Threads, Workers

_BATCH_BYTES = 8 << 20
_UNLABELLED = ReadOptions(LabelRule.OPTIONAL)


class TableInMemory(TypedTable):
    """This is an Arrow table, read as a file would be."""

    def __init__(
        self, table: pa.Table, options: ReadOptions, name: str = "X", first_row: int = 0
    ) -> None:
        self._table, self.first_row = table, first_row
        stream: Any = SimpleNamespace(path="", name=name)
        super().__init__(stream, options)

    def describe(self) -> tuple[pa.Schema, int]:
        return self._table.schema, self._table.num_rows

    def batches(self, columns: list[str], start: int, stop: int) -> Iterable[pa.RecordBatch]:
        table = self._table.select(columns)[start:stop]
        rows = max(1, _BATCH_BYTES * table.num_rows // max(table.nbytes, table.num_rows))
        for first in range(0, table.num_rows, rows):
            yield from table[first : first + rows].combine_chunks().to_batches()

    def encoded(self, encoding: Encoding, is_learning: bool, threads: Threads) -> list[Rows]:
        """Return all rows."""
        decode = table_decoder(self, encoding, is_learning, threads)
        chunks = self.chunks(WHOLE)
        groups = iter(lambda: list(itertools.islice(chunks, threads.count)), [])
        return [block for group in groups for block in decode(group)]


def column_names(frame: Any) -> list[Any]:
    return list(getattr(frame, "column_names", frame.columns))


def as_arrow(frame: Any) -> pa.Table:
    """Return any kind of table as Arrow's. pandas' index is no column."""
    if not hasattr(frame, "iloc"):
        return frame.to_arrow() if hasattr(frame, "to_arrow") else pa.table(frame)
    names = [*map(str, frame.columns)]
    return pa.table([_arrow_column(frame.iloc[:, k]) for k in range(len(names))], names)


def goes_by_name(frame: Any, encoding: Encoding) -> bool:
    """Return whether a table has a model's raw columns, and is not a matrix of its features."""
    names = column_names(frame)
    if not encoding.has_header:
        return not _holds_features(frame, encoding)
    if {*map(key, encoding.sources)} <= {key(str(name)) for name in names}:
        return True
    is_numbered = not any(isinstance(name, str) for name in names)
    if not _holds_features(frame, encoding, any_width=is_numbered):
        return True  # The encoder will name the column that is missing.
    if not is_numbered:
        warnings.warn(
            "X lacks the model's column names, so its columns are taken by position.", stacklevel=4
        )
    return False


def rows_like(frame: Any, encoding: Encoding, threads: Threads | None = None) -> list[Rows]:
    """Return a table's raw rows under a known encoding, with a warning of unseen categories."""
    table = TableInMemory(as_arrow(frame), _UNLABELLED)
    blocks = table.encoded(encoding, False, threads or Threads())
    _warn([_notes_of(table)])
    return blocks


def learn_rows(
    frame: Any, label: str, options: ReadOptions, workers: Workers
) -> tuple[list[Rows], Encoding]:
    """Return this rank's raw rows, and the encoding of all ranks' tables, which have no labels."""
    comm = workers.comm
    with comm.together():
        table = as_arrow(frame)
        table = table.append_column(label, pa.nulls(table.num_rows, pa.float64()))
        options = replace(with_typed_categories(options, table.schema), label=label)
        source = TableInMemory(table, replace(options, rule=LabelRule.OPTIONAL))
    first = int(np.argmax(comm.gather(table.num_rows > 0)))
    with comm.together():
        designed = design_encoding(source, [], []) if comm.rank == first else None
    encoding = comm.gather(designed)[first]
    assert encoding
    with comm.together():
        blocks = source.encoded(encoding, True, workers.threads)
    renumbering = merge_on_ranks(encoding, [Progress.of(encoding)], source.name, comm)
    _warn(comm.gather(_notes_of(source)))
    return [*map(renumbering.applied_to, blocks)], (renumbering.encoding or encoding).whole()


def with_typed_categories(options: ReadOptions, schema: pa.Schema) -> ReadOptions:
    """Return the options with the columns that a table itself calls categories, unless named."""
    named = {*options.numeric, *options.as_is, *options.text, *options.date}
    typed = [field.name for field in schema if pa.types.is_dictionary(field.type)]
    return replace(options, categorical=[*options.categorical, *sorted({*typed} - named)])


def _holds_features(frame: Any, encoding: Encoding, any_width: bool = False) -> bool:
    if not (any_width or len(column_names(frame)) == len(encoding.ids)):
        return False
    return all(arrow.is_numeric(field.type) for field in as_arrow(frame).schema)


def _arrow_column(series: Any) -> pa.Array:
    try:
        return pa.array(series, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError):  # It mixes types, as a file's text may.
        pairs = zip(series.tolist(), series.isna().tolist(), strict=True)
        return pa.array([None if is_null else str(cell) for cell, is_null in pairs], pa.string())


def _notes_of(table: TableInMemory) -> Notes:
    notes = Notes()
    notes.take_from(table)
    return notes


def _warn(shares: list[Notes]) -> None:
    Notes.give(
        shares, lambda text: warnings.warn(text.replace("--prepare", "prepare=True"), stacklevel=7)
    )
