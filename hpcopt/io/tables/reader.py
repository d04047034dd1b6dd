"""Reading one table on all ranks."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from hpcopt.io.options import ReadOptions
from hpcopt.io.rows import Rows
from hpcopt.io.tables import delimited, parquet
from hpcopt.io.tables.encoding import Encoding
from hpcopt.io.tables.layout import Layout
from hpcopt.io.tables.schema import bind, criteo_encoding, design_encoding
from hpcopt.io.tables.vectorise import Vectoriser
from hpcopt.io.text.chunks import LineCounter
from hpcopt.io.text.streams import TextStream
from hpcopt.parallel.threads import Workers


def read_table(
    path: str,
    stream: TextStream | None,
    is_parquet: bool,
    workers: Workers,
    options: ReadOptions,
    known: Encoding | None,
    frozen: bool,
) -> tuple[Encoding | None, Iterator[list[Rows]]]:
    """The encoding, which grows as the rounds are read unless it is frozen, and those rounds."""
    comm, plan = workers.comm, None
    if known is None and options.format == "criteo":
        known = criteo_encoding(options)
    with comm.together():
        if stream:
            layout = parquet.open_table(path) if is_parquet else _open_text(stream, options, known)
            if layout.width:
                used = known or design_encoding(stream.name, layout, options)
                binding = bind(stream.name, layout, options, used)
                if is_parquet:
                    parquet.refuse_nested(path, [used.label, *used.numbers, *used.categories])
                plan = stream.name, layout._replace(sample=[]), binding, None if known else used
    if (plan := comm.broadcast(plan)) is None:  # An empty part.
        return known, iter(())
    name, layout, binding, designed = plan
    encoding = known or designed
    assert encoding
    if is_parquet:
        turns, counter = parquet.batches(path, workers), LineCounter(name, comm, unit="row")
    else:
        turns = delimited.batches(path, stream, layout, workers)
        counter = LineCounter(name, comm, first=layout.skipped + 1)
    return encoding, Vectoriser(encoding, frozen, binding, options).rounds(turns, counter, workers)


def _open_text(stream: TextStream, options: ReadOptions, known: Encoding | None) -> Layout:
    names = [options.label or "", *(known.columns if known and known.has_header else ())]
    if (
        known
        and not known.has_header
        and options.header is None
        and known.categories
        and not known.numbers
    ):
        options = replace(options, header=False)  # Words alone cannot tell a header from a row.
    layout = delimited.open_table(stream, options, [name for name in names if name])
    if known and known.log_counts and layout.header is None and layout.width:
        # Click logs leave off trailing empty cells. Those without labels are 39 cells wide.
        unlabelled = layout.width < len(known.columns) and not set(layout.sample[0]) <= {"0", "1"}
        width = len(known.columns) - unlabelled
        sample = layout.sample + [[] for _ in range(width - layout.width)]
        layout = layout._replace(width=max(width, layout.width), sample=sample, least_cells=14)
    return layout
