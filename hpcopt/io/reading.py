"""The way in for all data: find the files, tell each one's format by its content, read it."""

from __future__ import annotations

import glob
import itertools
import logging
import os
import re
from collections.abc import Iterator, Sequence

import numpy as np

from hpcopt.errors import InputError
from hpcopt.io.formats import Format, detect_format
from hpcopt.io.libsvm import reader as libsvm
from hpcopt.io.options import ReadOptions
from hpcopt.io.rows import Rows
from hpcopt.io.store import reader as store
from hpcopt.io.tables.encoding import Encoding
from hpcopt.io.text.streams import STANDARD_INPUT, TextStream
from hpcopt.parallel.communicator import Communicator
from hpcopt.parallel.threads import Workers

log = logging.getLogger(__name__)


class Reader:
    """Reads files into one set of features. The first table decides how tables are encoded."""

    def __init__(self, workers: Workers, options: ReadOptions = ReadOptions()) -> None:
        self.workers, self.options = workers, options
        self.encoding: Encoding | None = None
        self._fixed_by: str | None = None  # what has settled the features, once something has

    def like(self, origin: str, encoding: Encoding | None) -> Reader:
        """Give the features of `origin`, a model or earlier data. New categories are dropped."""
        self.encoding, self._fixed_by = encoding, origin
        return self

    def shares(self, source: str) -> list[list[Rows]]:
        """Read all rows, an even share on each rank. The result is in rounds, as for `rounds`."""
        return list(self._read([source], keep=True))

    def rounds(self, sources: Sequence[str]) -> Iterator[list[Rows]]:
        """All rows in bounded memory: each round gives the ranks, in order, the next ones."""
        return self._read(sources, keep=False)

    def part(self, paths: Sequence[str], number: int, count: int) -> list[Rows]:
        """One of `count` parts of the rows, read by a lone process that hears nothing of the rest.

        Where it cannot seek it reads whole files, and all files of a table, for their categories.
        """
        rule = self.options.rule
        blocks: list[Rows] = []
        for place, path in enumerate(paths):
            stream = TextStream(path)
            found = detect_format(path, stream, self.options) if stream.head else None
            if found is Format.STORE:
                self._adopt(path, found, store.read_encoding(path, self.workers.comm))
                blocks += store.read_part(path, rule, number, count)
            elif found is Format.LIBSVM and stream.is_plain:
                self._adopt(path, found, None)
                blocks += libsvm.read_part(path, stream, rule, number, count)
            elif found is Format.LIBSVM and len(paths) >= count:
                if place % count == number:
                    blocks += itertools.chain(*self.rounds([path]))
            else:
                for block in itertools.chain.from_iterable(self.rounds([path])):
                    cuts = (len(block) * k // count for k in (number, number + 1))
                    blocks.append(block.take(np.arange(*cuts)))
        return [block for block in blocks if len(block)]

    def _read(self, sources: Sequence[str], keep: bool) -> Iterator[list[Rows]]:
        comm, rule = self.workers.comm, self.options.rule
        for path in find_files(sources, comm):
            stream, found = None, None
            with comm.together():
                if comm.is_root:
                    stream = TextStream(path)
                    found = detect_format(path, stream, self.options) if stream.head else None
            found = comm.broadcast(found)
            if found is Format.STORE:
                self._adopt(path, found, store.read_encoding(path, comm))
                yield from (
                    [store.read_share(path, comm, rule)]
                    if keep
                    else store.read_rounds(path, comm, rule)
                )
            elif found is Format.LIBSVM:
                self._adopt(path, found, None)
                yield from libsvm.read_rounds(path, stream, self.workers, rule)
            elif found:
                yield from self._table(path, stream, found is Format.PARQUET)

    def _table(
        self, path: str, stream: TextStream | None, is_parquet: bool
    ) -> Iterator[list[Rows]]:
        from hpcopt.io.tables.reader import read_table  # PyArrow is slow to import.

        if self._fixed_by and self.encoding is None:
            raise InputError(
                f"{name_of([path])}: is a table, but {self._fixed_by} has numbered features and no "
                "column names to match. If it is LIBSVM text, say so with --format libsvm."
            )
        self.encoding, rounds = read_table(
            path,
            stream,
            is_parquet,
            self.workers,
            self.options,
            self.encoding,
            bool(self._fixed_by),
        )
        return rounds

    def _adopt(self, path: str, found: Format, encoding: Encoding | None) -> None:
        """Accept a file whose features are numbered already."""
        name = name_of([path])
        if self._fixed_by is None and self.encoding is None:
            if self.options.names_columns and encoding:
                log.warning("%s keeps the columns that were chosen when it was converted", name)
            elif self.options.names_columns:
                raise InputError(f"{name}: is {found.value}, so options for columns do not apply.")
            self.like(name, encoding)
        elif self._fixed_by is None:
            raise InputError(f"{name}: is {found.value}, which cannot follow a table.")
        elif encoding and self.encoding and not encoding.gives_the_features_of(self.encoding):
            raise InputError(
                f"{name}: numbers its features differently from {self._fixed_by}. Give the table "
                "itself, or convert it again with --like and the first store or the model."
            )


def find_files(sources: Sequence[str], comm: Communicator) -> list[str]:
    """Expand folders and wildcards, on the root, so that all ranks see one list."""
    with comm.together():
        paths = [path for source in sources for path in _expand(source)] if comm.is_root else []
    return comm.broadcast(paths)


def name_of(sources: Sequence[str]) -> str:
    first = "standard input" if sources[0] == STANDARD_INPUT else sources[0]
    return first if len(sources) == 1 else f"{first} and {len(sources) - 1} more"


def _expand(source: str) -> list[str]:
    if os.path.isdir(source):
        try:
            # Spark and Hadoop mark their own files, such as _SUCCESS, by the first character.
            names = [name for name in os.listdir(source) if name[0] not in "._"]
        except OSError as error:
            raise InputError(f"{source}: {error.strerror}.") from None
        found = [os.path.join(source, name) for name in names]
    elif source == STANDARD_INPUT or os.path.exists(source):
        return [source]
    elif not (found := glob.glob(source)):
        raise InputError(f"{source}: no such file or folder.")
    return [path for entry in sorted(found, key=_counting_order) for path in _expand(entry)]


def _counting_order(name: str) -> list[str]:
    """part-2 comes before part-10."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", name)]
