"""These kernels cut delimited text into cells. The text must end with a newline.

Arrow's parser is not used, because it cannot name a fault's line, pad a short row or tell where a
row starts, and because it lets a stray quote swallow the rows that follow.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import uint64

from hpcopt.io.text.byte_kernels import copy_bytes, load_word, trailing_zeros
from hpcopt.kernels.jit import helper, kernel
from hpcopt.kernels.prefetch import prefetch

Array = np.ndarray

NO_QUOTES, DOUBLED_QUOTES, BACKSLASH_QUOTES = range(3)
# What is found of a cell or a row. Those from UNCLOSED on are faults.
PLAIN, QUOTED, UNCLOSED, BADLY_CLOSED, UNEVEN = range(5)
MAX_CELL_BYTES = 1 << 24
_AHEAD = 24  # rows; a column's cells lie too far apart for the processor to foresee

_NEWLINE, _RETURN, _SPACE, _QUOTE, _BACKSLASH = b'\n\r "\\'
_ONES, _HIGH_BITS = np.uint64(0x0101010101010101), np.uint64(0x8080808080808080)


@helper
def _matches(word: Any, byte: int) -> Any:
    """Return a word whose lowest set bit lies in the first byte that equals `byte`."""
    difference = word ^ (_ONES * uint64(byte))
    return (difference - _ONES) & ~difference & _HIGH_BITS


@helper
def _cell_end(text: Array, at: int, separator: int) -> int:
    """Return the place of the next separator or newline."""
    while at + 8 <= text.size:
        word = load_word(text, at)
        found = _matches(word, separator) | _matches(word, _NEWLINE)
        if found:
            return at + (trailing_zeros(found) >> 3)
        at += 8
    while text[at] != separator and text[at] != _NEWLINE:
        at += 1
    return at


@helper
def _is_escape(text: Array, at: int, quotes: int) -> bool:
    """Return whether this byte of a quoted cell only makes the next one literal."""
    if text[at] == _BACKSLASH and quotes == BACKSLASH_QUOTES:
        return text[at + 1] == _QUOTE or text[at + 1] == _BACKSLASH
    return text[at] == _QUOTE and text[at + 1] == _QUOTE


@helper
def _is_blank(text: Array, start: int, stop: int) -> bool:
    while start < stop and text[start] <= _SPACE:
        start += 1
    return start == stop


@helper
def _quoted_end(text: Array, start: int, separator: int, quotes: int) -> tuple[int, int]:
    """Return what the cell is that opens with a quote at `start`, and where it ends.

    Text may follow the closing quote, unless the quotes then decide where cells or rows end.
    """
    at, limit, hides_an_end = start + 1, min(text.size, start + MAX_CELL_BYTES), False
    while at < limit:
        if _is_escape(text, at, quotes):
            at += 1
        elif text[at] == _QUOTE:
            end = _cell_end(text, at + 1, separator)
            is_doubtful = hides_an_end or text[at - 1] == _BACKSLASH
            return BADLY_CLOSED if is_doubtful and not _is_blank(text, at + 1, end) else QUOTED, end
        hides_an_end |= (text[at] == separator) | (text[at] == _NEWLINE)
        at += 1
    return UNCLOSED, at


@helper
def _next_cell(text: Array, at: int, separator: int, quotes: int) -> tuple[int, int, int]:
    """Return what the cell at `at` is, its start after any spaces, and its end."""
    while text[uint64(at)] == _SPACE:
        at += 1
    if text[uint64(at)] == _QUOTE and quotes != NO_QUOTES:
        found, end = _quoted_end(text, at, separator, quotes)
        return found, at, end
    return PLAIN, at, _cell_end(text, at, separator)


@kernel
def scan(text: Array, separator: int, quotes: int) -> tuple[int, int, int]:
    """Return the first fault of quoting or else PLAIN, and the starts of its row and its cell."""
    at = row = 0
    while at < text.size:
        found, start, end = _next_cell(text, at, separator, quotes)
        if found >= UNCLOSED:
            return found, row, start
        at = end + 1
        if text[end] == _NEWLINE:
            row = at
    return PLAIN, row, at


@kernel
def split(
    text: Array,
    separator: int,
    quotes: int,
    slots: Array,
    least_cells: int,
    keeps_empty_rows: bool,
    spans: Array,
    row_starts: Array,
) -> tuple[int, int, int, int]:
    """Find cells up to the first fault. Return the rows, the fault, its byte and its row's cells.

    `slots` has a place in `spans` for each column, or -1 to pass it over. A span is a cell's start
    and end, and a quoted cell's end is negated.
    """
    at = rows = 0
    while at < text.size:
        row_starts[rows], cells, is_filled, is_too_long = at, 0, False, False
        while True:
            found, start, end = _next_cell(text, at, separator, quotes)
            if found >= UNCLOSED:
                return rows, found, start, cells
            if not is_filled or cells >= slots.size:
                has_text = not _is_blank(text, start + (2 if found == QUOTED else 0), end)
                is_filled |= has_text
                is_too_long |= has_text and cells >= slots.size
            if cells < slots.size and slots[uint64(cells)] >= 0:
                slot = uint64(slots[uint64(cells)])
                spans[slot, uint64(rows), 0] = start
                spans[slot, uint64(rows), 1] = -end if found == QUOTED else end
            at, cells = end + 1, cells + 1
            if text[uint64(end)] == _NEWLINE:
                break
        if is_too_long or (is_filled and cells < least_cells):
            return rows, UNEVEN, row_starts[rows], cells
        if is_filled or (keeps_empty_rows and cells >= slots.size):
            for column in range(cells, slots.size):
                if slots[column] >= 0:
                    spans[slots[column], rows, 0] = spans[slots[column], rows, 1] = 0
            rows += 1
    return rows, PLAIN, at, 0


@helper
def _copy_unquoted(text: Array, start: int, stop: int, quotes: int, out: Array, end: int) -> int:
    """Copy a quoted cell without its quotes and escapes, and return the end of the copy."""
    at = start + 1
    while True:
        if _is_escape(text, at, quotes):
            at += 1
        elif text[at] == _QUOTE:
            return copy_bytes(text, at + 1, stop, out, end)
        out[end] = text[at]
        at, end = at + 1, end + 1


@kernel
def gather(text: Array, quotes: int, spans: Array, rows: int, out: Array, offsets: Array) -> None:
    """Copy the cells that `split` found into Arrow's layout, column after column."""
    end = offsets[0] = 0
    for slot in range(spans.shape[0]):
        for row in range(rows):
            prefetch(text, spans[slot, min(row + _AHEAD, rows - 1), 0])
            start, stop = spans[slot, row, 0], spans[slot, row, 1]
            if stop < 0:
                end = _copy_unquoted(text, start, -stop, quotes, out, end)
            else:
                end = copy_bytes(text, start, stop, out, end)
            offsets[uint64(slot * rows + row + 1)] = end
