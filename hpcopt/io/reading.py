"""This module is the way in for all rows: it reads files of any format into one set of features."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, cast

from hpcopt.errors import InputError
from hpcopt.io.files.balancing import balanced
from hpcopt.io.files.base import DataFile, RowsFile
from hpcopt.io.files.finding import find_files, name_of
from hpcopt.io.files.schedule import Decoder, Step, in_rounds, read_steps
from hpcopt.io.options import ReadOptions
from hpcopt.io.registry import open_file
from hpcopt.io.rows import Rows
from hpcopt.io.store.reader import StoreFile
from hpcopt.io.tables.encoding import Encoding
from hpcopt.io.tables.merging import Progress, Renumbering, merge_on_ranks
from hpcopt.io.tables.sharded import ShardedEncoding
from hpcopt.parallel.shares import Share, read_shares
from hpcopt.parallel.threads import Workers

if TYPE_CHECKING:  # What handles tables imports PyArrow, so it is imported only for a table.
    from hpcopt.io.tables.table import TableFile

__all__ = ["Reader", "find_files", "name_of"]
log = logging.getLogger(__name__)


class Reader:
    """A reader reads files into one set of features. The first file decides what those are.

    Each rank numbers a table's categories in the order in which it meets them. When all rows are
    read, the ranks agree on the order of first appearance in the whole, and renumber their rows.
    """

    def __init__(self, workers: Workers, options: ReadOptions = ReadOptions()) -> None:
        self.workers, self.options = workers, options
        self.encoding: Encoding | None = None
        self.origin: str | None = None  # what has fixed the features, if something has
        self.renumbering = Renumbering()  # for the blocks of `steps`, once that has ended
        self._opened: dict[str, DataFile] = {}  # files that were opened early; a pipe opens once
        self._unchecked: list[RowsFile] = []  # stores whose features the ranks must compare

    def like(self, origin: str | None, encoding: Encoding | None) -> Reader:
        """Give the features of `origin`, a model or earlier data. New categories are dropped."""
        self.encoding, self.origin = encoding, origin
        return self

    @property
    def is_learning(self) -> bool:
        """Whether the encoding takes in the categories and labels that are read."""
        return self.encoding is not None and self.origin is None

    def shares(self, source: str) -> list[list[Rows]]:
        """Read all rows, evenly over the ranks. In each round they hold consecutive rows."""
        rounds = list(in_rounds(self.steps([source])))
        for blocks in rounds:
            for place, block in enumerate(blocks):
                blocks[place] = self.renumbering.applied_to(block)
            blocks[:] = balanced(blocks, self.workers.comm)
        return rounds

    def steps(self, sources: Sequence[str]) -> Iterator[Step]:
        """Read all rows in bounded memory. If `is_learning`, they need `renumbering` afterwards."""
        comm = self.workers.comm
        paths = find_files(sources, comm)
        if self.origin is None:
            self._settle_on_ranks(paths)

        progress: dict[int, Progress] = {}  # at the end of each round
        for step in read_steps(paths, self, self.workers):
            if isinstance(self.encoding, ShardedEncoding):
                step = self._completed(step, self.encoding)
            if self.encoding:
                progress[step.round] = Progress.of(self.encoding)
            yield step
        if self.encoding and self.is_learning:
            rounds = list(progress.values())
            self.renumbering = merge_on_ranks(self.encoding, rounds, name_of(sources), comm)
            self.encoding = self.renumbering.encoding

    def settle_features(self, paths: Sequence[str]) -> DataFile | None:
        """Take the features from the first file that has rows, and return that file."""
        files = filter(None, map(self._open_early, paths))
        first = next((file for file in files if file.has_rows), None)
        if isinstance(first, RowsFile):
            encoding = first.encoding(Share.of(self.workers.comm))
            if self.options.names_columns and not encoding:
                raise InputError(
                    f"{first.name}: is {first.description}, so options for columns do not apply."
                )
            if self.options.prepare and not (encoding and encoding.is_prepared):
                log.warning(
                    "%s: --prepare leaves its features as they are. It needs a table, or a store "
                    "that was converted with it.",
                    first.name,
                )
            if self.options.names_columns:
                log.warning("%s keeps the columns that it was converted with", first.name)
            self.like(first.name, encoding)
        elif first:
            from hpcopt.io.tables.schema import design_encoding

            later = (cast("TableFile", file) for file in files if not isinstance(file, RowsFile))
            self.encoding = design_encoding(cast("TableFile", first), paths, later)
        return first

    def open(self, path: str) -> DataFile | None:
        """Open a file, knowing the columns that a table is expected to have."""
        if self.encoding is None and self.origin is None:
            return None  # No file has rows.
        if path in self._opened:
            return self._opened.pop(path)
        return open_file(path, self._expecting())

    def decoder(self, file: DataFile) -> Decoder:
        """Return what turns a file's chunks into rows, or refuse a file with other features."""
        if isinstance(file, RowsFile):
            if self.options.keep:
                raise InputError(f"{file.name}: is {file.description}, with no columns to --keep.")
            self._require_same_features(file)
            return partial(self._decode_rows, file)
        if self.encoding is None:
            raise InputError(
                f"{file.name}: is a table, but {self.origin} has numbered features and no "
                "column names to match. If it is LIBSVM text, say so with --format libsvm."
            )
        from hpcopt.io.tables.vectorise import table_decoder

        table = cast("TableFile", file)
        return table_decoder(table, self.encoding, self.is_learning, self.workers.threads)

    def _settle_on_ranks(self, paths: Sequence[str]) -> None:
        comm = self.workers.comm
        with comm.together():
            first = self.settle_features(paths) if comm.is_root else None
        settled = comm.broadcast((self.encoding, self.origin, self._opened))
        if not comm.is_root:
            self.encoding, self.origin, self._opened = settled
        if self.encoding and self.encoding.is_sharded:  # The root has read only its own share.
            self.encoding = self._share_of_encoding(cast(RowsFile, comm.broadcast(first)))

    def _share_of_encoding(self, file: RowsFile) -> Encoding | None:
        own = read_shares(file.path, self.workers.comm, file.encoding)
        return own and own.on(self.workers.comm)

    def _completed(self, step: Step, encoding: ShardedEncoding) -> Step:
        """Do what decoding has left to all ranks together, since none has the whole encoding."""
        comm, threads = self.workers
        opened = {file.path: file for theirs in comm.gather(self._unchecked) for file in theirs}
        self._unchecked = []
        for file in opened.values():
            theirs = self._share_of_encoding(file)
            with comm.together():
                self._require_same(file, theirs)
        if not encoding.is_one_hot:
            return step
        return Step(step.round, encoding.encoded(step.blocks, threads))

    def _expecting(self) -> ReadOptions:
        """Return the options, with what the encoding says of a table's first line."""
        options, known = self.options, self.encoding
        if known is None:
            if options.format != "criteo":
                return options
            return replace(options, column_names=["Label", "I1", "C1"], is_click_log=True)
        header = options.header
        if header is None and not known.has_header and not known.numbers:
            header = False  # Words alone cannot tell a header from a row.
        return replace(
            options, column_names=known.columns, is_click_log=known.log_counts, header=header
        )

    def _decode_rows(self, file: RowsFile, chunks: list[Any]) -> list[Rows]:
        decoded = self.workers.threads.map(file.rows, chunks)
        return [block for blocks in decoded for block in blocks if len(block)]

    def _open_early(self, path: str) -> DataFile | None:
        file = open_file(path, self._expecting())
        if file:
            self._opened[path] = file
        return file

    def _require_same_features(self, file: RowsFile) -> None:
        if self.origin is None:
            raise InputError(f"{file.name}: is {file.description}, which cannot follow a table.")
        if file.name == self.origin or self.encoding is None:
            return
        if not self.encoding.is_sharded:
            self._require_same(file, file.encoding())
        elif isinstance(file, StoreFile):
            self._unchecked.append(file)

    def _require_same(self, file: RowsFile, encoding: Encoding | None) -> None:
        if encoding and self.encoding and not encoding.gives_the_features_of(self.encoding):
            raise InputError(
                f"{file.name}: numbers its features differently from {self.origin}. Give the "
                "table itself, or convert it again with --like and the first store or the model."
            )
