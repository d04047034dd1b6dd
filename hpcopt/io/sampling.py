"""This module makes random choices that do not depend on how the data is partitioned."""

from __future__ import annotations

import numpy as np

from hpcopt.io.rows import Rows

Array = np.ndarray


def scrambled(numbers: Array, seed: int) -> Array:
    """Return a hash of each number, evenly spread from 0 to 2^62."""
    mixed = numbers.astype(np.uint64)
    for factor in np.random.default_rng(seed).integers(1 << 63, size=3, dtype=np.uint64):
        mixed = (mixed + factor) * (factor | np.uint64(1))
        mixed ^= mixed >> np.uint64(32)
    return (mixed >> np.uint64(2)).astype(np.int64)


def split_at_random(block: Rows, start: int, share: float, seed: int) -> tuple[Rows, Rows]:
    """Return the rows that are kept and those that are held out, which are about `share`.

    `start` is the number of the block's first row in the whole, which alone decides each draw.
    """
    draws = np.random.Generator(np.random.PCG64(seed).advance(start)).random(len(block))
    return block.take(np.flatnonzero(draws >= share)), block.take(np.flatnonzero(draws < share))
