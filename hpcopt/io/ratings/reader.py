"""This module reads ratings on all ranks, from tables, `::` files, Matrix Market and stores."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from hpcopt.errors import InputError
from hpcopt.io import registry
from hpcopt.io.files.base import DataFile
from hpcopt.io.files.finding import find_files
from hpcopt.io.files.schedule import Decoder, Notes, Step, read_alone, read_steps
from hpcopt.io.options import ReadOptions
from hpcopt.io.ratings.columns import RatingColumns
from hpcopt.io.ratings.pairs import Pairs
from hpcopt.io.ratings.roles import USUAL_NAMES
from hpcopt.io.ratings.store import RatingsStoreFile
from hpcopt.io.ratings.text import RatingsText
from hpcopt.io.tables.table import TableFile
from hpcopt.io.text.streams import TextStream
from hpcopt.parallel.threads import Threads, Workers

# Ratings have readers of their own for these two formats.
_READERS = {registry.STORE: RatingsStoreFile, registry.DELIMITED: RatingsText}


def read_ratings(
    sources: Sequence[str], workers: Workers, options: ReadOptions
) -> Iterator[list[Pairs]]:
    """Yield this rank's ratings, a few runs at a time. All ranks must go through them together."""
    return (step.blocks for step in rating_steps(sources, workers, options))


def rating_steps(sources: Sequence[str], workers: Workers, options: ReadOptions) -> Iterator[Step]:
    """Read all ratings in bounded memory, in steps that say where they belong in the whole."""
    opener = _Opener(options, workers.threads)
    yield from read_steps(find_files(sources, workers.comm), opener, workers)
    _require_declared(workers.comm.gather((opener.declared, opener.found)))


def read_part(paths: Sequence[str], options: ReadOptions, number: int, count: int) -> list[Pairs]:
    """Return one of `count` consecutive parts, in a process that hears nothing of the others."""
    opener, notes = _Opener(options, Threads()), Notes()
    runs = list(read_alone(paths, opener, number, count, notes))
    if number == 0:
        Notes.give([notes])
    if opener.declared and number == 0:  # Only a reader of the whole can count the entries.
        opener = _Opener(options, Threads())
        for _ in read_alone(paths, opener, 0, 1, notes):
            pass
        _require_declared([(opener.declared, opener.found)])
    return runs


class _Opener:
    """This opens files of ratings, and counts the entries of those that declare their number."""

    def __init__(self, options: ReadOptions, threads: Threads) -> None:
        wanted = [options.user_column, options.item_column, options.rating_column]
        names = [*filter(None, wanted), *(name for usual in USUAL_NAMES.values() for name in usual)]
        self.options, self.threads = replace(options, format="csv", column_names=names), threads
        self.declared: dict[str, int] = {}
        self.found: Counter[str] = Counter()

    def open(self, path: str) -> DataFile | None:
        stream = TextStream(path)
        if not stream.head:
            return None
        file = registry.detect_format(stream, self.options).open(stream, self.options, _READERS)
        if isinstance(file, RatingsText) and file.declared is not None:
            self.declared[file.name] = file.declared
        return None if file.is_empty else file

    def decoder(self, file: DataFile) -> Decoder:
        if isinstance(file, RatingsStoreFile):
            return list  # Its chunks are runs of pairs already.
        if not isinstance(file, TableFile):
            raise InputError(f"{file.name}: is {file.description}, which holds no ratings.")
        columns = RatingColumns(file)

        def decode(chunks: list[Any]) -> list[Pairs]:
            runs = self.threads.map(columns.pairs, chunks)
            self.found[file.name] += sum(run.ratings.size for run in runs)
            return runs

        return decode


def _require_declared(shares: Sequence[tuple[dict[str, int], Counter[str]]]) -> None:
    """Refuse a Matrix Market file that has another number of entries than it declares."""
    declared = {name: count for theirs, _ in shares for name, count in theirs.items()}
    for name, count in declared.items():
        if (found := sum(theirs[name] for _, theirs in shares)) != count:
            raise InputError(
                f"{name}: declares {count:,} entries and has {found:,}. Is it truncated?"
            )
