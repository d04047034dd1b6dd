"""Arranging ratings: by key, and in colours within which no two share a user or an item."""

from __future__ import annotations

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from hpcopt.kernels.jit import kernel

Array = np.ndarray


@kernel
def counting_order(keys: Array, starts: Array, order: Array) -> None:
    """A stable sort. `starts` comes in as each key's first place."""
    for k in range(keys.size):
        order[starts[keys[k]]] = k
        starts[keys[k]] += 1


@kernel
def colour(offsets: Array, columns: Array, taken: Array, lots: Array, colours: Array) -> None:
    """Greedily: the first free colour or, with `lots` in [0, 1), a free one from a random place on.

    `taken` is room for a bit for each column and colour.
    """
    one, used = np.uint64(1), 0
    mine = np.zeros(taken.shape[1], np.uint64)
    for row in range(offsets.size - 1):
        for k in range(offsets[row], offsets[row + 1]):
            theirs, found = taken[columns[k]], used
            for first in (int(lots[k] * used) if lots.size else 0, 0):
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
