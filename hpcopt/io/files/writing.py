"""This module lets all ranks write one file, each its own ranges of bytes, without MPI-IO."""

from __future__ import annotations

import os
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from hpcopt.errors import OutputError
from hpcopt.io.guard import write_all
from hpcopt.io.output import is_stream, replacing, temporary_name
from hpcopt.parallel.communicator import Communicator

_COPY_BYTES = 8 << 20
_SPOOL_BYTES = 32 << 20  # A rank's waiting text beyond this goes to disk.
_SYNC_BYTES = 16 << 20


@contextmanager
def writing_together(name: str, comm: Communicator) -> Iterator[None]:
    """Make one rank's failure to write an OutputError on all. The body holds no collective."""
    with comm.together():
        try:
            yield
        except BrokenPipeError:
            raise
        except OSError as error:
            raise OutputError(f"{name}: not written: {error.strerror or error}.") from None


class SharedFile:
    """This is one rank's access to a file that all ranks write. `shared_file` opens it.

    A rank that cannot see the root's folder writes to a private file in its place, and sends the
    root what it wrote at the end.
    """

    def __init__(self, file: IO[bytes], is_private: bool, syncer: ThreadPoolExecutor) -> None:
        self.file, self.is_private = file, is_private
        self._written: dict[int, int] = {}  # the length at each offset, in a private file
        self._syncer, self._unsynced = syncer, 0
        self._syncing: Future[None] | None = None

    def write_at(self, offset: int, data: Any) -> None:
        view = memoryview(data).cast("B")
        if self.is_private:
            self._written[offset] = len(view)
        self._unsynced += len(view)
        write_all(self.file.fileno(), view, offset)
        # Sending data to disk while more is computed leaves little for the last sync.
        if self._unsynced >= _SYNC_BYTES and (self._syncing is None or self._syncing.done()):
            self._wait_for_sync()
            self._syncing = self._syncer.submit(os.fsync, self.file.fileno())
            self._unsynced = 0

    def read_at(self, offset: int, length: int) -> bytes:
        """Read back what this rank has written."""
        return os.pread(self.file.fileno(), length, offset)

    def finish(self, name: str, comm: Communicator) -> None:
        """Put every rank's bytes in the root's file, and on disk."""
        ranges = list(self._written.items())
        for number in range(max(comm.gather(len(ranges)))):
            mine = [(start, self.read_at(start, size)) for start, size in ranges[number:][:1]]
            received = [item for items in comm.in_rank_order(mine) for item in items]
            with writing_together(name, comm):
                for offset, data in received:
                    self.write_at(offset, data)
        with writing_together(name, comm):
            self._wait_for_sync()
            os.fsync(self.file.fileno())

    def _wait_for_sync(self) -> None:
        if self._syncing:
            self._syncing.result()  # A write error is reported to one sync only.


@contextmanager
def shared_file(name: str, comm: Communicator) -> Iterator[SharedFile]:
    """Open a file on all ranks. It takes the place of `name` once all of it is on disk."""
    with ExitStack() as stack:
        file: IO[bytes] | None = None
        with comm.together():
            if comm.is_root:
                file = stack.enter_context(replacing(name, is_shared=comm.size > 1))
        temporary = comm.broadcast(file.name if file else "")
        with writing_together(name, comm):
            if file is None:
                with suppress(FileNotFoundError):
                    file = stack.enter_context(open(temporary, "r+b"))
            is_private = file is None
            file = file or stack.enter_context(tempfile.TemporaryFile())
        shared = SharedFile(file, is_private, stack.enter_context(ThreadPoolExecutor(1)))
        yield shared
        shared.finish(name, comm)
        with comm.together():
            stack.close()


class OrderedText:
    """This is text that all ranks write, and that comes out by round and then by rank.

    The root's text goes out at once. The other ranks keep theirs until the round ends, and then
    copy it to its place in the file, or send it to the root if the output is a pipe.
    """

    def __init__(
        self, name: str, output: SharedFile | IO[bytes], spool: IO[bytes], comm: Communicator
    ) -> None:
        self.name, self.output, self.comm = name, output, comm
        self._spool = spool
        self._round = 0
        self._start = 0  # of this round's text, in the output
        self._length = 0  # of this rank's text in this round

    def write(self, round_number: int, text: bytes) -> None:
        """Add this rank's next text. All ranks call this together, with the same round."""
        if round_number != self._round:
            self.end_round()
            self._round = round_number
        with writing_together(self.name, self.comm):
            if not self.comm.is_root:
                self._spool.write(text)
            elif isinstance(self.output, SharedFile):
                self.output.write_at(self._start + self._length, text)
            else:
                self.output.write(text)
        self._length += len(text)

    def end_round(self) -> None:
        comm, lengths = self.comm, self.comm.gather(self._length)
        self._spool.seek(0)
        if isinstance(self.output, SharedFile):
            offset = self._start + sum(lengths[: comm.rank])
            with writing_together(self.name, comm):
                while text := self._spool.read(_COPY_BYTES):
                    self.output.write_at(offset, text)
                    offset += len(text)
        else:
            for rank in range(1, comm.size):
                for _ in range(0, lengths[rank], _COPY_BYTES):
                    text = self._spool.read(_COPY_BYTES) if rank == comm.rank else b""
                    received = b"".join(comm.in_rank_order(text))
                    with writing_together(self.name, comm):
                        self.output.write(received)
        self._spool.seek(0)
        self._spool.truncate()
        self._start, self._length = self._start + sum(lengths), 0


@contextmanager
def ordered_text(name: str | None, comm: Communicator) -> Iterator[OrderedText]:
    """Open a text file, or standard output if there is no name, for all ranks to write."""
    with ExitStack() as stack:
        output: SharedFile | IO[bytes] = sys.stdout.buffer
        folder = None
        if name and not comm.broadcast(is_stream(name)):
            output = stack.enter_context(shared_file(name, comm))
            folder = None if output.is_private else os.path.dirname(os.path.realpath(name))
        elif name and comm.is_root:
            output = stack.enter_context(replacing(name))
        spool = stack.enter_context(tempfile.SpooledTemporaryFile(_SPOOL_BYTES, dir=folder))
        text = OrderedText(name or "standard output", output, spool, comm)
        yield text
        text.end_round()


@contextmanager
def scratch_name(output: str, comm: Communicator) -> Iterator[str]:
    """Yield a hidden name beside an output, whose file is removed at the end or by the next run."""
    name = comm.broadcast(str(temporary_name(Path(output).resolve())))
    try:
        yield name
    finally:
        if comm.is_root:
            with suppress(OSError):
                os.unlink(name)
