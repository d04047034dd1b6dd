"""Parquet. The root decodes batches and deals their rows out."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from hpcopt.errors import InputError
from hpcopt.io.tables.columns import Batch
from hpcopt.io.tables.layout import MAX_COLUMNS, Layout
from hpcopt.parallel.threads import Workers

_BATCH_CELLS, _SAMPLE_CELLS = 1 << 21, 100_000


def open_table(path: str) -> Layout:
    with _opened(path) as (file, names):
        if len(names) > MAX_COLUMNS:
            raise InputError(f"{path}: has more than {MAX_COLUMNS:,} columns, the limit.")
        rows = max(20, _SAMPLE_CELLS // max(1, len(names)))
        first = next(file.iter_batches(rows, columns=names, use_threads=False), None)
        if first is None:
            return Layout(None, 0, [])
        sample = [_simple(column).cast(pa.string()).fill_null("") for column in first.columns]
        return Layout(
            names, len(names), [[c.strip() for c in cells.to_pylist()] for cells in sample]
        )


def count_rows(path: str) -> int:
    with _opened(path) as (file, _):
        return file.metadata.num_rows


def refuse_nested(path: str, used: list[str]) -> None:
    with _opened(path) as (file, _):
        for field in file.schema_arrow:
            if field.name in used and pa.types.is_nested(field.type):
                raise InputError(
                    f"{path}: the column {field.name!r} holds lists or structures. "
                    "Flatten it, or leave it out with --ignore."
                )


def batches(path: str, workers: Workers) -> Iterator[list[Callable[[], Batch]]]:
    comm, threads = workers
    tables = _tables(path) if comm.is_root else iter(())
    while True:
        with comm.together():
            table = next(tables, None)
        if comm.broadcast(table is None):
            return
        mine = comm.scatter(_split(table, comm.size) if table is not None else None)
        yield [partial(Batch, part, len(part[0]), int) for part in _split(mine, threads.count)]


def _tables(path: str) -> Iterator[list[pa.Array]]:
    with _opened(path) as (file, names):
        for batch in file.iter_batches(
            max(1, _BATCH_CELLS // len(names)), columns=names, use_threads=False
        ):
            yield [_simple(column) for column in batch.columns]


def _split(columns: list[pa.Array], parts: int) -> list[list[pa.Array]]:
    """Copies, because a slice would be sent with all of its parent."""
    if parts == 1:
        return [columns]
    cuts = itertools.pairwise(np.arange(parts + 1) * len(columns[0]) // parts)
    return [[pa.concat_arrays([column[start:stop]]) for column in columns] for start, stop in cuts]


def _simple(column: pa.Array) -> pa.Array:
    """Numbers, truth values or text."""
    kind = column.type
    if pa.types.is_nested(kind):
        return pa.nulls(len(column), pa.string())
    if pa.types.is_dictionary(kind):
        return _simple(column.dictionary_decode())
    if pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        return column.cast(pa.float64(), safe=False)
    return (
        column
        if pa.types.is_integer(kind) or pa.types.is_boolean(kind)
        else column.cast(pa.string())
    )


@contextmanager
def _opened(path: str) -> Iterator[tuple[pq.ParquetFile, list[str]]]:
    try:
        with pq.ParquetFile(
            path, pre_buffer=False, buffer_size=1 << 16, page_checksum_verification=True
        ) as file:
            yield (
                file,
                [name for name in file.schema_arrow.names if not name.startswith("__index_level_")],
            )
    except (pa.ArrowException, OSError, UnicodeError) as error:
        cause = str(error).splitlines()[0]
        raise InputError(f"{path}: this Parquet file is damaged or truncated: {cause}") from None
