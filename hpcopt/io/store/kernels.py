"""These kernels take the repetition out of a block's values, and put it back."""

from __future__ import annotations

import numpy as np
from numba import uint64

from hpcopt.kernels.jit import kernel

Array = np.ndarray
_ODD = np.uint64(0x9E3779B97F4A7C15)


@kernel
def find_levels(words: Array, codes: Array, levels: Array) -> int:
    """Give each word its place in `levels`. Return their count, or -1 if they do not fit."""
    bits = 1
    while 1 << bits <= 2 * levels.size:
        bits += 1
    slots, count = np.full(1 << bits, -1, np.int32), 0
    for k in range(words.size):
        word = words[k]
        slot = (word ^ (word >> uint64(32))) * _ODD >> uint64(64 - bits)
        while slots[slot] >= 0 and levels[uint64(slots[slot])] != word:
            slot = (slot + uint64(1)) & uint64(slots.size - 1)
        if slots[slot] < 0:
            if count == levels.size:
                return -1
            slots[slot], levels[count] = count, word
            count += 1
        codes[k] = slots[slot]
    return count


@kernel
def drop_ones(values: Array, others: Array) -> None:
    """Copy the values that are not 1 to `others`, which has one entry to spare."""
    count = uint64(0)
    for value in values:
        others[count] = value
        count += uint64(value != 1)


@kernel
def restore_ones(is_one: Array, others: Array, values: Array) -> None:
    """Undo `drop_ones`. The entry to spare is a 1, so that no branch is needed."""
    count, one = uint64(0), uint64(others.size - 1)
    for k in range(values.size):
        values[k] = others[max(count, one * uint64(is_one[k]))]
        count += uint64(1) - uint64(is_one[k])
