"""This module writes predictions as a table with a header, beside any columns that are kept."""

from __future__ import annotations

import argparse
import csv
import io
import os
import re
import struct
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyarrow as pa

from hpcopt.cli.reports.predictions import Layout
from hpcopt.errors import InputError
from hpcopt.io.files.writing import OrderedText, ordered_text, scratch_name
from hpcopt.io.labels import spell
from hpcopt.io.output import replacing, still_needed
from hpcopt.io.rows import Rows
from hpcopt.io.tables import arrow
from hpcopt.parallel.communicator import Communicator
from hpcopt.supervised.predictor import Predictor
from hpcopt.wording import spreadsheet_cell

_MARK = b"hpcopt predictions"
_LENGTH = struct.Struct("q")


def table_layout(model: Predictor, options: argparse.Namespace, comm: Communicator) -> Layout:
    """Return the layout of Parquet or CSV, if the output's name ends so, and else of TSV."""
    name = (options.output or "").lower()
    extra = "score" if options.decision_values else None
    extra = "probability" if options.probabilities or options.b else extra
    separator = "," if name.endswith(".csv") else "\t"

    def table(block: Rows, scores: np.ndarray) -> pa.Table:
        return _table(model, block.kept, scores, extra)

    if name.endswith(".parquet"):
        output = _parquet_output(options.output, comm)
        return Layout(output, lambda *_: b"", lambda *scored: _as_message(table(*scored)))
    return Layout(
        output=ordered_text(options.output, comm),
        header=lambda *scored: _text(
            [map(spreadsheet_cell, table(*scored).column_names)], separator
        ),
        lines=lambda *scored: _text(
            zip(*map(_cells, table(*scored).columns), strict=True), separator
        ),
    )


def _table(
    model: Predictor, kept: pa.Table | None, scores: np.ndarray, extra: str | None
) -> pa.Table:
    """Return the kept columns, the predictions and, if asked for, a `probability` or `score`."""
    columns: dict[str, Any] = {}
    if model.labels is None:
        values = (scores if extra == "score" else model.values(scores)).reshape(len(scores), -1)
        suffixes = [""] if model.outputs == 1 else [f"_{k}" for k in range(model.outputs)]
        columns = {f"prediction{s}": own for s, own in zip(suffixes, values.T, strict=True)}
    else:
        labels = np.array(model.labels)
        is_whole = (
            labels.dtype.kind == "f" and (labels % 1 == 0).all() and abs(labels).max() < 2**53
        )
        columns["prediction"] = (labels.astype(int) if is_whole else labels)[model.choices(scores)]
        if extra:
            table = np.exp(model.log_probabilities(scores)) if extra == "probability" else scores
            by_class = table.reshape(len(scores), -1).T
            names = [f"{extra}_{spell(label)}" for label in model.labels[-len(by_class) :]]
            columns |= dict(zip(names, by_class, strict=True))
    names = kept.column_names if kept else []
    if clash := set(names) & set(columns):
        raise InputError(f"--keep {clash.pop()}: the predictions have a column of that name.")
    return pa.table([*(kept.columns if kept else []), *columns.values()], [*names, *columns])


def _text(rows: Iterable[Iterable[Any]], separator: str) -> bytes:
    text = io.StringIO()
    csv.writer(text, delimiter=separator, lineterminator="\n").writerows(rows)
    return text.getvalue().encode()


@contextmanager
def _parquet_output(name: str, comm: Communicator) -> Iterator[OrderedText]:
    """Collect all ranks' tables in order, and then let the root write Parquet."""
    from pyarrow import parquet

    with scratch_name(name, comm) as scratch:
        with ordered_text(scratch, comm) as messages:
            yield messages
        with comm.together():
            if comm.is_root:
                tables = _tables_in(scratch)
                first = next(tables)
                with (
                    still_needed(scratch),
                    replacing(name) as file,
                    parquet.ParquetWriter(file, first.schema) as writer,
                ):
                    writer.write_table(first)
                    for table in tables:
                        writer.write_table(_like(table, first.schema, name))


def _as_message(table: pa.Table) -> bytes:
    """Return a table as its length and Arrow's stream, marked as a table of predictions."""
    sink = pa.BufferOutputStream()
    table = table.replace_schema_metadata({_MARK: ""})
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    stream = sink.getvalue().to_pybytes()
    return _LENGTH.pack(len(stream)) + stream


def holds_predictions(path: str) -> bool:
    """Return whether `predict` wrote this table, so that it may be written again."""
    from pyarrow import parquet

    if not os.path.isfile(path):
        return False
    with open(path, "rb") as file:
        header = file.readline(1 << 20)
    if header.startswith(b"PAR1"):
        try:
            return _MARK in (parquet.read_schema(pa.OSFile(os.fsencode(path))).metadata or {})
        except (pa.ArrowException, OSError):
            return False
    return bool(
        re.search(rb'[,\t]prediction(_0)?([,\t]"?(probability|score|prediction)_.*)?\n', header)
    )


def _tables_in(path: str) -> Iterator[pa.Table]:
    with open(path, "rb") as file:
        while length := file.read(_LENGTH.size):
            yield pa.ipc.open_stream(file.read(*_LENGTH.unpack(length))).read_all()


def _like(table: pa.Table, schema: pa.Schema, name: str) -> pa.Table:
    try:
        return table.cast(schema)
    except (pa.ArrowException, ValueError) as error:
        raise InputError(
            f"{name}: a kept column has other types in other parts: {error}. Write CSV."
        ) from None


def _cells(column: pa.ChunkedArray) -> list[Any]:
    """Return a column for CSV, with an apostrophe before a text that a spreadsheet would run."""
    if pa.types.is_floating(column.type) or pa.types.is_integer(column.type):
        return column.to_pylist()
    return [*map(spreadsheet_cell, arrow.texts(column.chunks).tolist())]
