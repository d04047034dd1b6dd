"""This module reads text files in chunks of whole lines, from any byte range or from a stream."""

from __future__ import annotations

import itertools
import math
import os
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from hpcopt.errors import InputError

MAX_LINE_BYTES = 128 << 20
OVERLONG = f"is longer than {MAX_LINE_BYTES >> 20} MiB, the limit."
_CHUNK_BYTES = 8 << 20
_SHORT_BYTES = 1 << 12
_MAX_SLAB_BYTES = 64 << 20  # for all ranks, when one rank must unpack the text for them


class Fault(NamedTuple):
    """This is a fault in a chunk, which its reader must still place in the file."""

    line: int  # within the chunk, from 0
    cause: str


class Chunk(NamedTuple):
    """This is a run of lines. It ends with a newline, unless its last line is too long."""

    text: bytes
    # Its first line is this many lines after the one that starts at this byte of the file.
    offset: int = 0
    lines_before: int = 0
    is_last: bool = False

    def line_number(self, path: str, line: int) -> int:
        """Return the number in the file of one of its lines. This may read the file again."""
        earlier = range_chunks(path, 0, self.offset) if self.offset else ()
        return sum(count_lines(chunk.text) for chunk in earlier) + self.lines_before + line + 1


def count_lines(text: bytes) -> int:
    return int(np.count_nonzero(np.frombuffer(text, np.uint8) == ord("\n")))


def overlong_line(text: bytes) -> Fault | None:
    """Return the fault of a chunk that was cut inside a line."""
    if not text or text.endswith(b"\n"):
        return None
    return Fault(count_lines(text), OVERLONG)


def line_start(path: str, offset: int) -> int:
    """Return where the first line starts that starts at this byte or later."""
    if offset == 0:
        return 0
    with open(path, "rb") as file:
        file.seek(offset - 1)
        file.readline(MAX_LINE_BYTES + 1)
        return file.tell()


def range_chunks(path: str, start: int, stop: int, least: int = 0) -> Iterator[Chunk]:
    """Yield the lines of a plain file between two starts of lines, in chunks of equal size."""
    size = os.path.getsize(path)
    count = math.ceil((stop - start) / _chunk_bytes(least))
    cuts = [start + (stop - start) * k // count for k in range(1, count + 1)]
    with open(path, "rb") as file:
        for cut in cuts:
            if cut <= start:
                continue
            file.seek(cut - 1)
            overhang = len(file.readline(MAX_LINE_BYTES))
            file.seek(start)
            text = file.read(cut - 1 + overhang - start)
            if not overhang:
                raise InputError(f"{path}: became shorter while it was read.")
            end = start + len(text)
            is_cut = overhang == MAX_LINE_BYTES
            yield Chunk(text if is_cut else _terminated(text), start, is_last=end == size)
            start = end


def stream_chunks(data: Iterator[bytes], count: int, skipped: int, least: int) -> Iterator[Chunk]:
    """Yield a stream's lines but for the first `skipped`. Each `count` chunks are of one size."""
    size = min(count * _chunk_bytes(least), _MAX_SLAB_BYTES)
    lines, waiting = 0, None
    for slab in slabs(data, size):
        if lines < skipped:
            dropped = min(skipped - lines, count_lines(slab))
            slab, lines = slab.split(b"\n", dropped)[-1], lines + dropped
        for text in filter(None, _split(slab, count)):
            if waiting and len(text) < _SHORT_BYTES and not text.strip(b" \t\r\n,;|"):
                waiting = waiting._replace(text=waiting.text + text)  # The last chunk has a row.
            else:
                if waiting:
                    yield waiting
                waiting = Chunk(text, lines_before=lines)
            lines += count_lines(text)
    if waiting:
        yield waiting._replace(is_last=True)


def within(chunks: Iterable[Chunk], start: int, stop: int) -> Iterator[Chunk]:
    """Yield the chunks that start within a range of the bytes of all."""
    position = 0
    for chunk in chunks:
        if position >= stop:
            return
        if position >= start:
            yield chunk
        position += len(chunk.text)


def slabs(data: Iterator[bytes], size: int) -> Iterator[bytes]:
    """Regroup a stream into runs of whole lines, of at least `size` bytes but for the last."""
    waiting: list[bytes] = []
    length = open_line = 0
    for text in data:
        end = text.rfind(b"\n") + 1
        open_line = len(text) - end if end else open_line + len(text)
        if open_line > MAX_LINE_BYTES:
            yield b"".join([*waiting, text])
            return
        if end and length + end >= size:
            yield b"".join([*waiting, memoryview(text)[:end]])
            waiting, length = [text[end:]], open_line
        else:
            waiting.append(text)
            length += len(text)
    yield _terminated(b"".join(waiting))


def _chunk_bytes(least: int) -> int:
    """Return the size of a chunk, for a reader that asks for at `least` so many bytes."""
    return min(max(_CHUNK_BYTES, least), 8 * _CHUNK_BYTES)


def _split(text: bytes, count: int) -> list[bytes]:
    cuts = [text.find(b"\n", len(text) * k // count) + 1 or len(text) for k in range(1, count)]
    return [text[start:stop] for start, stop in itertools.pairwise([0, *cuts, len(text)])]


def _terminated(text: bytes) -> bytes:
    return text + b"\n" if text and not text.endswith(b"\n") else text
