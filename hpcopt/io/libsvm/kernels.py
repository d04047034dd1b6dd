"""This is the fast path of the LIBSVM parser. It takes plain lines and stops at any other.

The text must end with a newline: every scan stops there, so none checks its position.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import uint64

from hpcopt.io.text.number_kernels import digit_at, read_number
from hpcopt.kernels.jit import helper, kernel

Array = np.ndarray

_NEWLINE, _HASH, _COLON, _POINT, _Q, _I, _D = b"\n#:.qid"
_EXACT_INTEGERS = float(1 << 53)


@helper
def _is_blank(byte: int) -> bool:
    return byte == 32 or byte == 9 or byte == 13


@helper
def _ends_word(byte: int) -> bool:
    return _is_blank(byte) or byte == _NEWLINE or byte == _HASH


@kernel
def parse_lines(
    text: Array,
    at: int,
    row: int,
    decimal_mark: int,
    powers: Array,
    spans: Array,
    labels: Array,
    offsets: Array,
    indices: Array,
    values: Array,
) -> tuple[int, int]:
    """Append rows from byte `at`. Return the start of the first line left over, and the row count.

    `spans` gets the place of each label. A label that is no plain number is NaN in `labels`.
    """
    point: Any = np.int64(_POINT)  # For a constant, Numba would compile `read_number` again.
    while at < text.size:
        line, count = at, offsets[row]
        while _is_blank(text[at]):
            at += 1
        if not _ends_word(text[at]):
            spans[row, 0] = at
            label, at = read_number(text, at, point, point, powers)
            is_plain = _ends_word(text[at]) and abs(label) < _EXACT_INTEGERS
            labels[row] = label if is_plain else np.nan
            while not _ends_word(text[at]):
                if text[at] == _COLON or not 32 < text[at] < 127:  # Unicode has more blanks.
                    return line, row
                at += 1
            spans[row, 1] = at
            while True:
                while _is_blank(text[at]):
                    at += 1
                if text[at] == _NEWLINE or text[at] == _HASH:
                    break
                query = text[at] == _Q and text[at + 1] == _I and text[at + 2] == _D
                if query and text[at + 3] == _COLON:
                    at += 4
                    while digit_at(text, at) < 10:
                        at += 1
                    if not _ends_word(text[at]):
                        return line, row
                    continue
                start, index = at, uint64(0)
                while digit_at(text, at) < 10:
                    index, at = index * uint64(10) + digit_at(text, at), at + 1
                if text[at] != _COLON or not 0 < at - start <= 10 or index >> uint64(32):
                    return line, row
                value, at = read_number(text, at + 1, point, decimal_mark, powers)
                if np.isnan(value) or not _ends_word(text[at]):
                    return line, row
                indices[count], values[count] = index, value
                count += 1
            row += 1
            offsets[row] = count
        while text[at] != _NEWLINE:
            at += 1
        at += 1
    return at, row
