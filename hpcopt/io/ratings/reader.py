"""Reading ratings from tables, `::` files, Matrix Market and stores."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hpcopt.errors import InputError
from hpcopt.io import hdf5
from hpcopt.io.formats import Format, detect_format
from hpcopt.io.options import LabelRule, ReadOptions
from hpcopt.io.ratings import store
from hpcopt.io.ratings.pairs import CodedIds, Pairs, id_text
from hpcopt.io.reading import find_files
from hpcopt.io.tables import delimited, parquet
from hpcopt.io.tables.cells import is_number
from hpcopt.io.tables.columns import Batch, ColumnReader, filled_rows, note
from hpcopt.io.tables.encoding import key
from hpcopt.io.tables.layout import Layout
from hpcopt.io.tables.schema import column_names, find_columns, number_style
from hpcopt.io.text.chunks import Fault, LineCounter, slabs
from hpcopt.io.text.streams import TextStream
from hpcopt.matrices.sparse import BadRow
from hpcopt.parallel.communicator import Communicator
from hpcopt.parallel.threads import Threads, Workers

_USUAL = {
    "user": "user customer visitor reviewer member uid",
    "item": "item movie product book song track artist joke business asin isbn iid",
    "rating": "rating score stars overall count plays value",
}
_NAMES = {
    role: [word + ending for word in words.split() for ending in ("", "id", "_id", "-id", " id")]
    for role, words in _USUAL.items()
}


class _Plan(NamedTuple):
    name: str
    layout: Layout
    places: list[int]  # of the user, the item and, if there is one, the rating
    reader: ColumnReader
    is_parquet: bool
    promised: int | None  # the entries that a Matrix Market file declares


def read_ratings(
    sources: Sequence[str], workers: Workers, options: ReadOptions
) -> Iterator[list[Pairs]]:
    """Each round gives the ranks, in order, the next ratings."""
    comm = workers.comm
    for path in find_files(sources, comm):
        stream, plan = None, None
        with comm.together():
            if comm.is_root:
                stream = TextStream(path)
                plan = _plan(path, stream, options) if stream.head else None
        plan = comm.broadcast(plan)
        if plan is Format.STORE:
            with comm.together():
                part = _stored(path, options, comm.rank, comm.size)
            yield [part]
        elif isinstance(plan, _Plan):
            yield from _rounds(path, stream, plan, workers, options.rule)


def read_part(paths: Sequence[str], options: ReadOptions, number: int, count: int) -> list[Pairs]:
    """One of `count` parts, read by a lone process. It reads all of a text, and keeps its part."""
    alone, parts = Workers(Communicator(), Threads()), []
    for path in paths:
        if hdf5.is_hdf5(path):
            parts.append(_stored(path, options, number, count))
            continue
        for runs in read_ratings([path], alone, options):
            parts += [run.take(np.arange(number, run.ratings.size, count)) for run in runs]
    return parts


def _stored(path: str, options: ReadOptions, number: int, count: int) -> Pairs:
    part = store.read_part(path, number, count)
    if options.rule is LabelRule.NUMBER and np.isnan(part.ratings).any():
        raise InputError(f"{path}: has pairs without a rating. If they are clicks, use --implicit.")
    return part


def _plan(path: str, stream: TextStream, options: ReadOptions) -> _Plan | Format | None:
    found, promised = detect_format(path, stream, replace(options, format="csv")), None
    if found is Format.STORE:
        return found
    if found is Format.PARQUET:
        layout = parquet.open_table(path)
    else:
        options, promised = _as_plain_table(stream, options)
        wanted = [options.user_column, options.item_column, options.rating_column]
        names = [*filter(None, wanted), *(name for usual in _NAMES.values() for name in usual)]
        layout = delimited.open_table(stream, options, names)
    if not layout.width:
        return None
    places = _places(stream.name, layout, options)
    if found is Format.PARQUET:
        parquet.refuse_nested(path, [column_names(layout)[place] for place in places])
    style = number_style(stream.name, layout, options, places[2:])
    reader = ColumnReader(style, {"", *map(key, options.missing)})
    return _Plan(
        stream.name, layout._replace(sample=[]), places, reader, found is Format.PARQUET, promised
    )


def _as_plain_table(stream: TextStream, options: ReadOptions) -> tuple[ReadOptions, int | None]:
    """Rewrites the stream where need be. Also returns the entries that the file declares."""
    lines = [line for line in stream.head.split(b"\n", 200)[:200] if line.strip()]
    cells = re.split(r'[\s,;|:"]+', b" ".join(lines[:5]).decode(errors="replace"))
    if lines and lines[0].lower().startswith(b"%%matrixmarket"):
        kind = lines[0].lower().split()[2:]
        top = re.match(rb"(?:[ \t]*(?:%.*)?\r?\n)*[ \t]*\d+[ \t]+\d+[ \t]+(\d+)\s*?\n", stream.head)
        if (
            not top
            or kind[:1] != [b"coordinate"]
            or kind[1:2] == [b"complex"]
            or kind[2:] != [b"general"]
        ):
            raise InputError(
                f"{stream.name}, line 1: ratings need a Matrix Market file of the kind "
                "'coordinate', real, integer or pattern, and 'general', with its line of sizes."
            )
        stream.chunks = (chunk.replace(b"\t", b" ") for chunk in stream.chunks)
        return replace(
            options, separator=" ", header=False, skip_lines=top[0].count(b"\n"), decimal="."
        ), int(top[1])
    with_colons = sum(b"::" in line and not re.search(rb"[,;\t].*[,;\t]", line) for line in lines)
    if not options.separator and 2 * with_colons > len(lines):
        stream.chunks = (text.replace(b"::", b"\t") for text in slabs(stream.chunks, 1 << 20))
        options = replace(options, separator="\t")
    is_named = any(key(cell) in usual for cell in cells for usual in _NAMES.values())
    if options.header is None and not (
        is_named or options.user_column or any(map(is_number, cells))
    ):
        options = replace(options, header=False)  # Words alone cannot tell a header from a pair.
    return options, None


def _places(source: str, layout: Layout, options: ReadOptions) -> list[int]:
    """By option, else by a usual name, else the first columns that are left."""
    names, found = column_names(layout), {}
    for role, usual in _NAMES.items():
        keys = [re.split(r"[-_ ](?=rating$)|:", key(name))[-1] for name in names]
        if spec := getattr(options, f"{role}_column"):
            found[role] = find_columns(source, names, f"--{role}-column", spec)[0]
        elif matches := [keys.index(name) for name in usual if name in keys]:
            found[role] = matches[0]
    # pandas and R write row numbers under an empty name. A time is never a rating.
    left = [
        place
        for place, name in enumerate(layout.header or names)
        if name and place not in found.values() and not re.search("time|date", key(name))
    ]
    places = [found[role] if role in found else left.pop(0) if left else -1 for role in _NAMES]
    if -1 in places[: 3 if options.rule is LabelRule.NUMBER else 2] or len(set(places)) < 3:
        raise InputError(
            f"{source}: ratings need three different columns: user, item and rating, and its "
            f"columns are {', '.join(map(repr, names[:8]))}. Name them with --user-column, "
            "--item-column and --rating-column. Pairs without ratings need --implicit."
        )
    return [place for place in places if place >= 0]


def _rounds(
    path: str, stream: TextStream | None, plan: _Plan, workers: Workers, rule: LabelRule
) -> Iterator[list[Pairs]]:
    if plan.is_parquet:
        turns, counter = (
            parquet.batches(path, workers),
            LineCounter(plan.name, workers.comm, unit="row"),
        )
    else:
        turns = delimited.batches(path, stream, plan.layout, workers)
        counter = LineCounter(plan.name, workers.comm, first=plan.layout.skipped + 1)
    count = 0
    for turn in turns:
        runs = counter.accept(workers.threads.map(lambda read: _parse(read(), plan, rule), turn))
        count += sum(run.ratings.size for run in runs)
        yield runs
    if plan.promised is not None and (count := int(workers.comm.total(count)[0])) != plan.promised:
        raise InputError(
            f"{plan.name}: declares {plan.promised:,} entries and has {count:,}. Is it truncated?"
        )


def _parse(batch: Batch, plan: _Plan, rule: LabelRule) -> tuple[int, Pairs | Fault]:
    columns, rows = filled_rows([batch.columns[place] for place in plan.places])
    faults: list[BadRow] = []
    users, items = (CodedIds(*plan.reader.words(column, id_text)) for column in columns[:2])
    for role, side in ("user", users), ("item", items):
        note(
            faults,
            np.array([not text for text in side.texts], bool)[side.codes],
            f"the {role} is empty.",
        )
    ratings = np.full(rows.size, np.nan)
    if len(columns) == 3:
        name = column_names(plan.layout)[plan.places[2]]
        ratings = plan.reader.numbers(
            columns[2], name, faults, "Correct it, or see --rating-column."
        )
        if rule is not LabelRule.OPTIONAL:
            note(faults, np.isnan(ratings), "the rating is empty. Remove the line, or give it one.")
    if faults:
        first = min(faults, key=lambda bad: bad.row)
        return batch.lines, Fault(batch.line_of(rows[first.row]), str(first))
    return batch.lines, batch.fault or Pairs(users, items, ratings)
