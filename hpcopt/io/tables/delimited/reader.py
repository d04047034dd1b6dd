"""This module reads a text table into Arrow's columns, from any range of its bytes."""

from __future__ import annotations

import codecs
import os
import re
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
import pyarrow as pa

from hpcopt.errors import InputError
from hpcopt.io.files.base import Contents
from hpcopt.io.files.text import TextFile
from hpcopt.io.options import LabelRule, ReadOptions
from hpcopt.io.tables.delimited import kernels
from hpcopt.io.tables.delimited.layout import Layout, detect_layout, refuse_too_wide
from hpcopt.io.tables.table import Batch, TableFile
from hpcopt.io.text import chunks
from hpcopt.io.text.chunks import Chunk, Fault
from hpcopt.io.text.streams import TextStream
from hpcopt.io.words.keys import key
from hpcopt.io.words.texts import SPARE_BYTES

_HEAD_LINES, _ENOUGH_HEAD_BYTES = 20, 16 << 20
_LOOK_BYTES = 1 << 16
_CLICK_LOG_WIDTH, _CLICK_LOG_LEAST_CELLS = 40, 14
_BYTES_FOR_EACH_COLUMN = 2048  # in a chunk, so that a wide table has enough rows in each
# In these encodings a byte that looks like a separator, a quote or a newline is one.
_DIVISIBLE_ENCODING = re.compile(r"utf-8|ascii|cp125\d|iso8859-\d+")
_TOTAL = re.compile(r"(grand |sub)?total[se]?:?|totaal:?|sum(me)?:?|gesamt(ergebnis|summe)?:?")
_QUOTES_CURE = 'If quotes are plain characters, give --quotes none; for \\", --quotes backslash.'


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("hpcopt-cp1252", _as_cp1252)


class DelimitedFile(TextFile, TableFile):
    """This is a CSV file or one of its relatives."""

    def __init__(self, stream: TextStream, options: ReadOptions) -> None:
        self._codec = None if stream.is_transcoded else options.encoding
        if self._codec and not _DIVISIBLE_ENCODING.fullmatch(self._codec):
            stream.transcode(self._codec, f"is not {self._codec} text. Check --encoding.")
            self._codec = None
        super().__init__(stream, options)
        head, is_whole = self._head(stream)
        self.layout = detect_layout(self.name, head, options)
        if options.is_click_log and self.layout.header is None and self.layout.width:
            self.layout = _as_click_log(self.layout)
        self.header, self.width = self.layout.header, self.layout.width
        self.separator, self.skipped = self.layout.dialect.separator, self.layout.skipped
        self.has_rows = any(self.layout.sample) or not is_whole
        self.least_chunk_bytes = self.width * _BYTES_FOR_EACH_COLUMN
        self._has_warned_of_quotes = options.quotes is not None

    def own_samples(self, places: Sequence[int]) -> list[list[str]]:
        return [self.layout.sample[place] for place in places]

    def contents_of(self, text: bytes) -> Contents:
        cells = text.count(self.layout.dialect.separator.encode())
        return Contents(rows=text.count(b"\n"), entries=cells * 2 / 3)  # Some are empty or 0.

    def reopened(self) -> TextStream:
        stream = TextStream(self.path)
        named = self.options.encoding
        if named and not self._codec and not stream.is_transcoded:
            stream.transcode(named, f"is not {named} text. Check --encoding.")
        return stream

    def cleaned(self, text: bytes) -> bytes:
        """Return whole lines as UTF-8. Other bytes are Windows-1252, unless --encoding is given."""
        if text.endswith(b"\x1a\n"):  # This is how DOS ends a file.
            text = text[:-1].rstrip(b"\x1a") + b"\n"
        if text.isascii():
            return text
        try:
            decoded = text.decode(
                self._codec or "utf-8", "strict" if self._codec else "hpcopt-cp1252"
            )
        except UnicodeError:
            raise InputError(f"{self.name}: is not {self._codec} text. Check --encoding.") from None
        return decoded.replace("\ufeff", "").encode()

    def row_start(self, offset: int) -> int:
        first, last, size = self._extent
        if offset <= first or offset >= size:
            return first if offset <= first else size
        # The last row stays with the file's end, where a row of totals is looked for.
        start = chunks.line_start(self.path, max(first, min(offset, last)))
        if not self._is_inside_quotes(start):
            return start
        with open(self.path, "rb") as file:
            file.seek(start)
            for line in file:
                start += len(line)
                rest = b'"\n' + self.cleaned(line.removesuffix(b"\n") + b"\n")
                if self.layout.dialect.open_row(rest) != 0:
                    break
        return start

    def whole_rows(self, lines: Iterator[Chunk]) -> Iterator[Chunk]:
        waiting = b""  # the start of a row that has a quoted line break
        for chunk in lines:
            if chunks.overlong_line(chunk.text):
                yield chunk
                return
            text = waiting + self.cleaned(chunk.text)
            chunk = chunk._replace(lines_before=chunk.lines_before - waiting.count(b"\n"))
            end = self.layout.dialect.open_row(text)
            if end is None or chunk.is_last or len(text) - end > chunks.MAX_LINE_BYTES:
                end = len(text)
            waiting = text[end:]
            yield chunk._replace(text=text[:end])
        if waiting:
            before = chunk.lines_before + text.count(b"\n", 0, end)
            yield chunk._replace(text=waiting, lines_before=before)

    def own_batch(self, chunk: Chunk, places: Sequence[int]) -> Batch:
        if overlong := chunks.overlong_line(chunk.text):
            raise self.error(chunk, overlong)
        text = self._without_totals(chunk.text) if chunk.is_last else chunk.text
        data, layout = np.frombuffer(text, np.uint8), self.layout
        lines = chunks.count_lines(text)
        most = min(lines, len(text) // layout.least_cells) + 1
        slots = np.full(self.width, -1, np.int32)
        slots[list(places)] = np.arange(len(places))
        spans, row_starts = np.empty((len(places), most, 2), np.int32), np.empty(most, np.int64)
        separator, quotes = layout.dialect.codes
        keeps_empty_rows = self.options.rule is LabelRule.OPTIONAL
        rows, found, at, cells = kernels.split(
            data, separator, quotes, slots, layout.least_cells, keeps_empty_rows, spans, row_starts
        )
        out = np.empty(len(text) + SPARE_BYTES, np.uint8)
        offsets = np.empty(len(places) * rows + 1, np.int64)
        kernels.gather(data, quotes, spans, rows, out, offsets)
        buffers = [None, pa.py_buffer(offsets), pa.py_buffer(out)]
        joined = pa.Array.from_buffers(pa.large_string(), offsets.size - 1, buffers)
        if rows < lines and not self._has_warned_of_quotes and b'"' in text:
            self._note_swallowed_rows(chunk, np.append(row_starts[:rows], at))

        def error_at(byte: int, cause: str) -> InputError:
            return self.error(chunk, Fault(text.count(b"\n", 0, byte), cause))

        return Batch(
            columns={place: joined.slice(k * rows, rows) for k, place in enumerate(places)},
            rows=rows,
            error=lambda row, cause: error_at(row_starts[row], cause),
            fault=None if found == kernels.PLAIN else error_at(at, self._cause(found, cells)),
        )

    def _head(self, stream: TextStream) -> tuple[str, bool]:
        """Return enough whole lines to tell the layout from, and whether they are all."""
        skipped = self.options.skip_lines or 0
        while True:
            refuse_too_wide(self.name, stream.head, self.options.separator)
            lines, end = stream.head.count(b"\n") - skipped, stream.head.rfind(b"\n") + 1
            if len(stream.head) - end > chunks.MAX_LINE_BYTES:
                raise self.error(Chunk(b""), Fault(lines + skipped, chunks.OVERLONG))
            is_enough = lines > _HEAD_LINES or (lines > 2 and end > _ENOUGH_HEAD_BYTES)
            is_enough = is_enough and not stream.head.isspace()
            is_whole = not is_enough and not stream.extend_head()
            if is_enough or is_whole:
                break
        if b"\0" in stream.head:
            raise InputError(f"{self.name}: holds binary data, in no format that hpcopt reads.")
        head = stream.head.removesuffix(b"\n") + b"\n" if is_whole else stream.head[:end]
        return self.cleaned(head).decode(), is_whole

    @cached_property
    def _extent(self) -> tuple[int, int, int]:
        """Where a plain file's first row and its last line with text start, and its end."""
        size = os.path.getsize(self.path)
        with open(self.path, "rb") as file:
            first = sum(len(file.readline()) for _ in range(self.skipped))
            tail = file.seek(max(0, size - _LOOK_BYTES))
            return first, tail + self._last_line(file.read()), size

    def _last_line(self, text: bytes) -> int:
        """Return where the last line starts that has more than separators."""
        return text.rstrip(b" \r\n\x1a" + self.layout.dialect.separator.encode()).rfind(b"\n") + 1

    def _is_inside_quotes(self, line: int) -> bool:
        """Return whether the line that starts at this byte goes on with a quoted cell.

        The text before it is read both as if it began inside quotes and outside. It is taken ever
        longer, until both readings agree, or one has a fault, or it begins with the first row.
        """
        dialect, first = self.layout.dialect, self._extent[0]
        if dialect.quotes == "none":
            return False
        reach = _LOOK_BYTES
        while True:
            start = chunks.line_start(self.path, max(first, line - reach))
            with open(self.path, "rb") as file:
                file.seek(start)
                text = self.cleaned(file.read(line - start).removesuffix(b"\n") + b"\n")
            is_certain = start == first or reach > kernels.MAX_CELL_BYTES
            if b'"' not in text and is_certain:
                return False
            if b'"' in text:
                readings = [text] if start == first else [text, b'"\n' + text]
                ends = [(dialect.open_row(reading), len(reading)) for reading in readings]
                answers = {end < length for end, length in ends if end is not None}
                if len(answers) < 2:
                    return any(answers)
            reach = min(8 * reach, reach + kernels.MAX_CELL_BYTES)

    def _without_totals(self, text: bytes) -> bytes:
        """Return the end of the table without a row of totals, or a lone column's blank lines."""
        if self.width == 1:
            return text.rstrip() + b"\n" if text.strip() else b""
        start = self._last_line(text)
        if self.options.total_row is False or self.layout.dialect.open_row(text[:start]) != start:
            return text
        _, cells = next(self.layout.dialect.records(text[start:].decode()), (0, []))
        place, word = next(((k, key(cell)) for k, cell in enumerate(cells) if key(cell)), (0, ""))
        if not self.options.total_row:
            if not _TOTAL.fullmatch(word) or place >= self.width:
                return text
            if word in map(key, self.layout.sample[place][:-1]):
                return text  # It is a value like any other.
            self.notes.add(
                f"the last row begins with {cells[place].strip()!r}, so it is left out as a row "
                "of totals. --no-total-row keeps it."
            )
        return text[:start]

    def _note_swallowed_rows(self, chunk: Chunk, row_starts: np.ndarray) -> None:
        """Warn of a quoted cell over several lines, if each line would be a row without quotes."""
        data = np.frombuffer(chunk.text, np.uint8)
        line_starts = np.append(0, np.flatnonzero(data == ord("\n")) + 1)
        separators = np.flatnonzero(data == ord(self.layout.dialect.separator))
        is_full = np.diff(np.searchsorted(separators, line_starts)) == self.width - 1
        first_lines = np.searchsorted(line_starts, row_starts)
        spanned = np.diff(first_lines)
        full = np.diff(np.append(0, np.cumsum(is_full))[first_lines])
        doubtful = np.flatnonzero((spanned > 1) & (full == spanned))
        if doubtful.size and self.width > 1:
            self._has_warned_of_quotes = True
            line = chunk.line_number(self.path, int(first_lines[doubtful[0]]))
            self.notes.add(
                f"a quote on line {line} joins {spanned[doubtful[0]]} lines into one row, though "
                "each has a whole row's cells. Settle it with --quotes none or --quotes double."
            )

    def _cause(self, found: int, cells: int) -> str:
        if found == kernels.UNCLOSED:
            return f"a quote opens a cell here and never closes. {_QUOTES_CURE}"
        if found == kernels.BADLY_CLOSED:
            return f"a quote opens a cell here, and text follows the next quote. {_QUOTES_CURE}"
        return f"has {cells} cells, where the table has {self.width} columns."


def _as_click_log(layout: Layout) -> Layout:
    """Return the layout of a click log, whose rows leave off their trailing empty cells."""
    has_labels = layout.width >= _CLICK_LOG_WIDTH or set(layout.sample[0]) <= {"0", "1"}
    width = max(layout.width, _CLICK_LOG_WIDTH if has_labels else _CLICK_LOG_WIDTH - 1)
    sample = layout.sample + [[] for _ in range(width - layout.width)]
    return layout._replace(width=width, sample=sample, least_cells=_CLICK_LOG_LEAST_CELLS)
