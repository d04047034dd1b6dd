"""This kernel groups entries by a key, such as ratings by user."""

from __future__ import annotations

import numpy as np

from hpcopt.kernels.jit import kernel

Array = np.ndarray


@kernel
def counting_order(keys: Array, starts: Array, order: Array) -> None:
    """Find the order of a stable counting sort. `starts` comes in as each key's first place."""
    for k in range(keys.size):
        order[starts[keys[k]]] = k
        starts[keys[k]] += 1
