"""This module reads a DataFrame's raw columns on the executors, through the encoder of files."""

from __future__ import annotations

import operator
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import pyarrow as pa

from hpcopt.backends.spark.dataset import SparkDataset
from hpcopt.backends.spark.execution.checksums import with_checksums
from hpcopt.backends.spark.session import spark_failures
from hpcopt.backends.spark.sources.frames import NAME, column_of, frame_shards, require_classic
from hpcopt.errors import InputError
from hpcopt.io.files.schedule import Notes
from hpcopt.io.options import ReadOptions
from hpcopt.io.parts import Survey
from hpcopt.io.rows import Rows
from hpcopt.io.tables.encoding import Encoding
from hpcopt.io.tables.frames import TableInMemory
from hpcopt.io.tables.merging import merge_in_order
from hpcopt.io.tables.schema import design_encoding
from hpcopt.io.words.vocabulary import Vocabulary
from hpcopt.parallel.threads import Threads, Workers

_SAMPLE_ROWS = 20_000


@contextmanager
def table_dataset(
    frame: Any,
    columns: Sequence[str],
    options: ReadOptions,
    partitions: int | None,
    workers: Workers,
) -> Iterator[SparkDataset]:
    """Provide the raw rows of these columns. The first rows show what the columns hold."""
    require_classic(frame)
    chosen = frame.select([wall_clock(frame, name).alias(name) for name in columns])
    with spark_failures("Spark failed"):
        sample = TableInMemory(chosen.limit(_SAMPLE_ROWS).toArrow(), options, NAME)
    if not sample.has_rows:
        raise InputError(f"{NAME}: has no rows.")
    with closing(
        frame_shards(chosen, partial(_survey, design_encoding(sample, [], []), options), partitions)
    ) as shards:
        surveys = shards.gather(operator.itemgetter(0))
    encoding = merge_in_order([survey.encoding for survey in surveys], NAME)
    surveys[0].notes.take_from(sample)
    Notes.give([survey.notes for survey in surveys], warnings.warn)
    shared = frame.sparkSession.sparkContext.broadcast(encoding)
    with closing(frame_shards(chosen, partial(_read_rows, shared, options), partitions)) as shards:
        yield SparkDataset.of(NAME, shards, workers, encoding)


def wall_clock(frame: Any, name: str) -> Any:
    """Return a column, with any time stamp as the session's clock shows it, as a file would."""
    column = column_of(frame, name)
    return column.cast("timestamp_ntz") if dict(frame.dtypes)[name] == "timestamp" else column


def _survey(
    blank: Encoding, options: ReadOptions, number: int, batches: Iterable[Any]
) -> list[tuple[Survey, int]]:
    encoding, notes = replace(blank, values=Vocabulary.of(), labels=[]), Notes()
    for table in _tables(options, number, batches):
        table.encoded(encoding, True, Threads())
        notes.take_from(table)
    return [(Survey(encoding, notes), 0)]


def _read_rows(
    shared: Any, options: ReadOptions, number: int, batches: Iterable[Any]
) -> Iterator[tuple[Rows, int]]:
    tables = _tables(options, number, batches)
    blocks = (block for table in tables for block in table.encoded(shared.value, False, Threads()))
    return with_checksums(blocks, in_order=False)


def _tables(options: ReadOptions, number: int, batches: Iterable[Any]) -> Iterator[TableInMemory]:
    start = 0
    for batch in filter(len, batches):
        name = f"{NAME}, partition {number}"
        yield TableInMemory(pa.Table.from_batches([batch]), options, name, first_row=start)
        start += len(batch)
