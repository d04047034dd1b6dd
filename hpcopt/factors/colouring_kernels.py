"""This kernel colours ratings so that no two of a colour share a user or an item."""

from __future__ import annotations

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from hpcopt.kernels.jit import kernel

Array = np.ndarray


@kernel
def colour(offsets: Array, columns: Array, taken: Array, draws: Array, colours: Array) -> None:
    """Take the first free colour or, with `draws` in [0, 1), a free one from a random place on.

    `taken` is room for a bit for each column and colour.
    """
    one, used = np.uint64(1), 0
    mine = np.zeros(taken.shape[1], np.uint64)
    for row in range(offsets.size - 1):
        for k in range(offsets[row], offsets[row + 1]):
            theirs, found = taken[columns[k]], used
            for first in (int(draws[k] * used) if draws.size else 0, 0):
                word = first >> 6
                free = (
                    ~(mine[word] | theirs[word]) >> np.uint64(first & 63) << np.uint64(first & 63)
                )
                while not free:
                    word += 1
                    free = ~(mine[word] | theirs[word])
                found = 64 * word + int(trailing_zeros(free))
                if found < used:
                    break
            colours[k], used = found, max(used, found + 1)
            mine[found >> 6] |= one << np.uint64(found & 63)
            theirs[found >> 6] |= one << np.uint64(found & 63)
        for k in range(offsets[row], offsets[row + 1]):
            mine[colours[k] >> 6] = 0
