"""These kernels cut UTF-8 texts into words, and join neighbouring words into n-grams."""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import uint64

from hpcopt.io.text.byte_kernels import copy_bytes
from hpcopt.kernels.jit import helper, kernel

Array = np.ndarray

_SPACE, _UPPER_A, _UPPER_Z = b" AZ"


@helper
def _character_at(data: Array, at: int, stop: int) -> tuple[int, int]:
    """Return the code point that starts at a byte, and where the next one starts."""
    code: Any = np.int64(data[uint64(at)])
    if code < 0xC0:
        return code, at + 1
    length = 2 + (code >= 0xE0) + (code >= 0xF0)
    code &= 0xFF >> (length + 1)
    for following in range(at + 1, min(at + length, stop)):
        code = code << 6 | data[following] & 0x3F
    return code, min(at + length, stop)


@kernel
def find_words(
    data: Array, offsets: Array, is_letter: Array, out: Array, word_offsets: Array, counts: Array
) -> int:
    """Copy each run of two or more letters to `out`, in lower case if it is ASCII.

    Return the number of words. `counts` gets that of each text.
    """
    words = end = word_offsets[0] = 0
    for text in range(counts.size):
        at, stop, letters, before = offsets[text], offsets[text + 1], 0, words
        while at <= stop:
            code, following = _character_at(data, at, stop) if at < stop else (0, stop + 1)
            if code < is_letter.size and is_letter[uint64(code)]:
                letters += 1
                for place in range(at, following):
                    byte = data[uint64(place)]
                    out[uint64(end)] = byte + 32 * ((byte >= _UPPER_A) & (byte <= _UPPER_Z))
                    end += 1
            else:
                if letters > 1:
                    words += 1
                    word_offsets[uint64(words)] = end
                end, letters = word_offsets[uint64(words)], 0
            at = following
        counts[text] = words - before
    return words


@kernel
def join_words(
    data: Array, offsets: Array, counts: Array, longest: int, out: Array, out_offsets: Array
) -> int:
    """Write each run of up to `longest` words of a text, with spaces. Return their number.

    `counts` comes with each text's words, and leaves with its runs.
    """
    runs = end = first = out_offsets[0] = 0
    for text in range(counts.size):
        last, before = first + counts[text], runs
        for start in range(first, last):
            for stop in range(start + 1, min(start + longest, last) + 1):
                for word in range(start, stop):
                    end = copy_bytes(data, offsets[word], offsets[word + 1], out, end)
                    out[end] = _SPACE
                    end += word < stop - 1
                runs += 1
                out_offsets[runs] = end
        first, counts[text] = last, runs - before
    return runs
