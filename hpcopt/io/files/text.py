"""This module holds what the readers of text formats share."""

from __future__ import annotations

import os
from collections.abc import Iterator
from typing import Any

from hpcopt.errors import InputError
from hpcopt.io.files.base import WHOLE, Contents, DataFile, Part
from hpcopt.io.options import ReadOptions
from hpcopt.io.text import chunks
from hpcopt.io.text.chunks import Chunk, Fault
from hpcopt.io.text.streams import TextStream

_LEAST_COMPRESSION = 2.0
_CUTS_FOR_SKIPPING = 64  # Even a small compressed file then has enough chunks to share.


class TextFile(DataFile):
    """This is a file of lines. A plain one is divided by bytes; any other is read as a stream."""

    skipped = 0  # lines before the first row
    least_chunk_bytes = 0

    def __init__(self, stream: TextStream, options: ReadOptions) -> None:
        super().__init__(stream, options)
        self.is_divisible = stream.is_plain
        self._pipe = None if stream.is_file else stream  # It cannot be opened again.

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_pipe": None}

    def chunks(self, part: Part) -> Iterator[Chunk]:
        if self.is_divisible:
            start, stop = map(self.row_start, part.of(os.path.getsize(self.path)))
            return self.whole_rows(
                chunks.range_chunks(self.path, start, stop, self.least_chunk_bytes)
            )
        if part == WHOLE:
            return self.streamed_chunks(1)
        # The text is unpacked once to measure it, and again up to the end of the part.
        length = sum(len(chunk.text) for chunk in self.streamed_chunks(1))
        return chunks.within(self.streamed_chunks(_CUTS_FOR_SKIPPING), *part.of(length))

    def streamed_chunks(self, count: int) -> Iterator[Chunk]:
        stream = self._pipe or self.reopened()
        return self.whole_rows(
            chunks.stream_chunks(stream.chunks, count, self.skipped, self.least_chunk_bytes)
        )

    def reopened(self) -> TextStream:
        return TextStream(self.path)

    def row_start(self, offset: int) -> int:
        """Return where the first row starts that starts at this byte of a plain file, or later."""
        return chunks.line_start(self.path, offset)

    def whole_rows(self, lines: Iterator[Chunk]) -> Iterator[Chunk]:
        """Regroup chunks of whole lines into chunks of whole rows."""
        return lines

    def error(self, chunk: Chunk, fault: Fault) -> InputError:
        """Return the error that places a fault in the file."""
        line = chunk.line_number(self.path, fault.line)
        return InputError(f"{self.name}, line {line}: {fault.cause}")

    def contents(self) -> Contents:
        stream = TextStream(self.path)
        head = stream.head[: 1 << 16]
        scale = os.path.getsize(self.path) / len(head)
        if stream.is_compressed:
            scale *= _LEAST_COMPRESSION
        elif stream.is_transcoded:
            scale /= 2
        found = self.contents_of(head)
        return Contents(scale * found.rows, scale * found.entries, found.is_binary)

    def contents_of(self, text: bytes) -> Contents:
        """Estimate what a sample of the text holds."""
        return Contents(rows=text.count(b"\n"), entries=0)
