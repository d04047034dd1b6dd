"""This module decides which rank reads what, and keeps the ranks in step while they read.

Files are read in rounds. In a round the ranks hold consecutive rows, in rank order, so the order
of the rows does not depend on the number of ranks. There are two kinds of round.

- A run of files is laid end to end, and each rank reads an equal range of its bytes by itself.
  A file that cannot be divided, such as a gzip file, goes to the rank that has its middle.
- A pipe, or a large file that cannot be divided, is read by the root. Each round hands every rank
  the next few chunks.

A round takes one or more steps. In a step, each rank decodes one chunk on each of its threads.
"""

from __future__ import annotations

import itertools
import logging
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction
from typing import Any, NamedTuple, Protocol

from hpcopt.errors import Failure, InputError
from hpcopt.io.files.base import WHOLE, DataFile, Part
from hpcopt.io.files.finding import name_of
from hpcopt.io.files.tally import Tally
from hpcopt.io.text.streams import STANDARD_INPUT, TextStream
from hpcopt.parallel.communicator import Communicator
from hpcopt.parallel.threads import Workers

log = logging.getLogger(__name__)

Decoder = Callable[[list[Any]], list[Any]]  # from some chunks of one file to blocks
# One rank unpacks text about as fast as this many decode it.
_RANKS_FED_BY_ONE = 4


class Opener(Protocol):
    """This is what turns files into blocks: of rows, or of ratings."""

    def open(self, path: str) -> DataFile | None:
        """Return the file, or None if it is empty."""

    def decoder(self, file: DataFile) -> Decoder:
        """Return what decodes the file's chunks, or refuse the file."""


class Step(NamedTuple):
    """These are the blocks that one rank has just decoded. All ranks are in the same round."""

    round: int
    blocks: list[Any]


def read_steps(paths: Sequence[str], opener: Opener, workers: Workers) -> Iterator[Step]:
    """Read the files on all ranks, in bounded memory. Every rank gets the same number of steps."""
    comm, notes, rounds = workers.comm, Notes(), itertools.count()
    sizes, streamed = _survey(paths, comm)
    for is_streamed, run in itertools.groupby(range(len(paths)), streamed.__contains__):
        places = list(run)
        if is_streamed:
            for place in places:
                for blocks in _scattered(paths[place], opener, workers, notes):
                    yield Step(next(rounds), blocks)
        else:
            share = _share([(paths[k], sizes[k]) for k in places], comm.rank, comm.size)
            decoded = _decoded(share, opener, workers.threads.count, notes, may_skip=False)
            number = next(rounds)
            for blocks in _in_lockstep(decoded, comm):
                yield Step(number, blocks)
    Notes.give(comm.gather(notes))


def read_alone(
    paths: Sequence[str], opener: Opener, number: int, count: int, notes: Notes
) -> Iterator[Any]:
    """Yield the blocks of one of `count` parts, in a process that hears nothing of the others."""
    share = _share([(path, _size(path)) for path in paths], number, count)
    for blocks in _decoded(share, opener, 1, notes, may_skip=True):
        yield from blocks


def in_rounds(steps: Iterator[Step]) -> Iterator[list[Any]]:
    """Yield this rank's blocks of each round."""
    for _, same_round in itertools.groupby(steps, lambda step: step.round):
        yield [block for step in same_round for block in step.blocks]


class _Assignment(NamedTuple):
    path: str
    part: Part
    is_large: bool  # whether the file is more than one rank's share


class Notes:
    """These are the files' warnings. Each is given once, for the first file that has it."""

    def __init__(self) -> None:
        self.first_files: dict[str, str] = {}
        self.tally, self.tallied = Tally(), set[str]()

    def take_from(self, file: DataFile) -> None:
        for note in sorted(file.notes):
            self.first_files.setdefault(note, file.name)
        self.tally += file.tally
        self.tallied.add(file.name)

    @staticmethod
    def give(shares: Sequence[Notes], warn: Callable[[str], None] = log.warning) -> None:
        given: set[str] = set()
        for notes in shares:
            for note, name in notes.first_files.items():
                if note not in given:
                    warn(f"{name}: {note}")
                    given.add(note)
        names = sorted({name for notes in shares for name in notes.tallied})
        for note in sum((notes.tally for notes in shares), Tally()).warnings():
            warn(f"{name_of(names)}: {note}")


def _survey(paths: Sequence[str], comm: Communicator) -> tuple[list[int], set[int]]:
    """Return the files' sizes, and the places of those that the root must read for all."""
    sizes, streamed = [], set()
    with comm.together():
        if comm.is_root:
            sizes = [_size(path) for path in paths]
            too_large = 1.5 * sum(sizes) / min(comm.size, _RANKS_FED_BY_ONE)
            for place, (path, size) in enumerate(zip(paths, sizes, strict=True)):
                if _is_pipe(path) or (size > too_large and TextStream(path).is_compressed):
                    streamed.add(place)
    sizes, streamed = comm.broadcast((sizes, streamed))
    # Files on the root's own disk are read there. One file stands for all, to spare the server.
    probe = next((place for place in range(len(paths)) if place not in streamed), None)
    if probe is not None and comm.any(_size(paths[probe]) != sizes[probe]):
        streamed = set(range(len(paths)))
    return sizes, streamed


def _is_pipe(path: str) -> bool:
    return path in (STANDARD_INPUT, "/dev/stdin") or not os.path.isfile(path)


def _size(path: str) -> int:
    return 0 if _is_pipe(path) else os.path.getsize(path)


def _share(files: Sequence[tuple[str, int]], number: int, count: int) -> list[_Assignment]:
    """Return the parts of files that lie in one of `count` equal ranges of their bytes."""
    each = Fraction(sum(size for _, size in files), count)
    share, before = [], 0
    for path, size in files:
        start, stop = (
            max(Fraction(0), each * number - before),
            min(Fraction(size), each * (number + 1) - before),
        )
        if start < stop:
            part = Part(Fraction(start, size), Fraction(stop, size))
            share.append(_Assignment(path, part, is_large=size > each))
        before += size
    return share


def _decoded(
    share: list[_Assignment], opener: Opener, at_once: int, notes: Notes, may_skip: bool
) -> Iterator[list[Any]]:
    """Yield the blocks of `at_once` chunks at a time.

    With `may_skip`, a large file is divided even if each reader must then unpack all of it.
    """
    for path, part, is_large in share:
        file = opener.open(path)
        if file is None:
            continue
        if not file.is_divisible and not (may_skip and is_large):
            if not part.start <= Fraction(1, 2) < part.stop:
                continue
            part = WHOLE
        decode = opener.decoder(file)
        groups = _grouped(file.chunks(part), at_once)
        if at_once > 1 and not file.is_divisible:
            groups = _read_ahead(groups)
        yield from map(decode, groups)
        notes.take_from(file)


def _in_lockstep(decoded: Iterator[list[Any]], comm: Communicator) -> Iterator[list[Any]]:
    """Yield once for each step, until all ranks are done.

    After a fault only the ranks before it read on, so that the first fault of all is raised.
    """
    failure: Failure | None = None
    while True:
        blocks = None
        try:
            blocks = None if failure else next(decoded, None)
        except Failure as error:
            failure = error
        failures, are_reading = zip(*comm.gather((failure, blocks is not None)), strict=True)
        first = next((rank for rank, failed in enumerate(failures) if failed), None)
        if first is None:
            if not any(are_reading):
                return
            yield blocks or []
        elif not any(are_reading[:first]):
            raise failures[first]
        elif comm.rank > first:
            decoded = iter(())


def _scattered(path: str, opener: Opener, workers: Workers, notes: Notes) -> Iterator[list[Any]]:
    """Yield this rank's blocks, round after round, of a file that only the root reads."""
    comm, threads = workers.comm, workers.threads.count
    with comm.together():
        opened = opener.open(path) if comm.is_root else None
    copy = comm.broadcast(opened)
    file = opened or copy
    if file is None:
        return
    with comm.together():
        decode = opener.decoder(file)
    groups: Iterator[list[Any]] = iter(())
    if comm.is_root:
        count = comm.size * threads
        groups = _grouped(file.streamed_chunks(count), count)
        if count > 1 and not _is_pipe(path):
            groups = _read_ahead(groups)
    while True:
        with comm.together():
            chunks = next(groups, [])
        if not comm.broadcast(bool(chunks)):
            break
        each = [chunks[rank * threads : (rank + 1) * threads] for rank in range(comm.size)]
        mine = comm.scatter(each if comm.is_root else None)
        with comm.together():
            blocks = decode(mine)
        yield blocks
    notes.take_from(file)


def _grouped(chunks: Iterator[Any], count: int) -> Iterator[list[Any]]:
    """Yield `count` chunks at a time. Chunks before a fault come first, as they may hold one."""
    group = []
    try:
        for chunk in chunks:
            group.append(chunk)
            if len(group) == count:
                yield group
                group = []
    except InputError:
        if group:
            yield group
        raise
    if group:
        yield group


def _read_ahead(groups: Iterator[list[Any]]) -> Iterator[list[Any]]:
    """Fetch the next chunks on a thread of their own, while the last ones are decoded."""
    with ThreadPoolExecutor(1, "hpcopt-read") as pool:
        coming = pool.submit(next, groups, None)
        while (group := coming.result()) is not None:
            coming = pool.submit(next, groups, None)
            yield group
