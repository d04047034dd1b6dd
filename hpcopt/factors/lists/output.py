"""Lists are written batch by batch, as text, CSV or Parquet. Only rank 0 holds the file."""

from __future__ import annotations

import logging
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np

from hpcopt.errors import InputError
from hpcopt.factors.lists.ranking import Lists
from hpcopt.io.output import replacing
from hpcopt.parallel.communicator import Communicator
from hpcopt.wording import spreadsheet_cell

Array = np.ndarray
log = logging.getLogger(__name__)
_SEPARATORS = {".csv": ",", ".tsv": "\t"}


def check_lists_name(path: str) -> None:
    if not path.lower().endswith((*_SEPARATORS, ".parquet")):
        raise InputError(
            f"{path}: lists are saved as a table. End the name in .csv, .tsv or .parquet."
        )


def print_lists(batches: Iterable[Lists], comm: Communicator, with_owners: bool) -> None:
    """Print a line for each item, with its score and perhaps with the list's owner before it.

    Every rank gives equally many batches. Each round of them is written in the ranks' order.
    """
    for lists in batches:
        entries = zip(lists.user.tolist(), lists.item.tolist(), lists.score.tolist(), strict=True)
        if with_owners:
            lines = [f"{owner}\t{item}\t{score:.6g}\n" for owner, item, score in entries]
        else:
            lines = [f"{item}\t{score:.6g}\n" for _, item, score in entries]
        sys.stdout.writelines(comm.in_rank_order("".join(lines)))


def save_lists(
    batches: Iterable[Lists], comm: Communicator, path: str, header: Sequence[str]
) -> None:
    """Write the batches, which come as for `print_lists`, as a table with these four columns."""
    import pyarrow as pa  # It is slow to import.
    from pyarrow import csv, parquet

    separator = _SEPARATORS.get(path.lower()[-4:])

    def tables() -> Iterator[Any]:
        for lists in _inert(batches, comm, path) if separator else batches:
            types = [pa.string() if column.dtype == object else None for column in lists]
            columns = [pa.array(column, kind) for column, kind in zip(lists, types, strict=True)]
            yield pa.table(columns, names=list(header))

    with replacing(path) if comm.is_root else nullcontext() as file:
        if separator:
            if file:
                file.write(f"{separator.join(header)}\n".encode())
            for table in tables():
                text = pa.BufferOutputStream()
                csv.write_csv(
                    table, text, csv.WriteOptions(include_header=False, delimiter=separator)
                )
                for part in comm.in_rank_order(text.getvalue().to_pybytes()):
                    assert file is not None
                    file.write(part)
        else:
            parts = (part for table in tables() for part in comm.in_rank_order(table))
            first = next(parts, None)  # Any other rank sends all its batches here.
            if first is not None:
                with parquet.ParquetWriter(file, first.schema) as writer:
                    writer.write_table(first)
                    for part in parts:
                        writer.write_table(part)


def _inert(batches: Iterable[Lists], comm: Communicator, path: str) -> Iterator[Lists]:
    """Yield the lists with an apostrophe before each id that a spreadsheet would run."""
    changed = 0
    for lists in batches:
        for name in "user", "item":
            if (ids := getattr(lists, name)).dtype == object:
                cells = np.array([*map(spreadsheet_cell, ids)], object)
                changed += int(np.count_nonzero(cells != ids))
                lists = lists._replace(**{name: cells})
        yield lists
    if total := comm.total(changed)[0]:
        log.warning(
            "%s: %d cell(s) would be formulas in a spreadsheet, and get an apostrophe in front. "
            "Parquet keeps the ids as they are.",
            path,
            total,
        )
