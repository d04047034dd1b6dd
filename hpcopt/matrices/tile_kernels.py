"""These kernels multiply by a very wide block, kept as tiles of 65,536 rows by 4,096 columns.

In CSR nearly every entry of a wide row misses the cache. Within a tile the weights stay in L1 and
the margins in L2, and an entry's place is two 16-bit numbers.
"""

from __future__ import annotations

import numpy as np

from hpcopt.kernels.jit import helper, kernel
from hpcopt.kernels.prefetch import prefetch

Array = np.ndarray

MAX_ROWS = 1 << 16
_SHIFT = 12
WIDTH = 1 << _SHIFT
_CACHE_LINE = 64


@helper
def _weights_of(tile: int, starts: Array, v: Array) -> Array:
    """Return a tile's weights, and prefetch the next tile's, whose order no processor foresees."""
    if tile + 2 < starts.size and starts[tile + 2] - starts[tile + 1] > WIDTH // 16:
        for column in range((tile + 1) * WIDTH, (tile + 2) * WIDTH, _CACHE_LINE // v.itemsize):
            prefetch(v, column)
    return v[tile * WIDTH :]


@kernel
def pack(
    offsets: Array,
    indices: Array,
    values: Array | None,
    starts: Array,
    rows: Array,
    columns: Array,
    packed: Array,
) -> None:
    """Sort CSR entries by tile. `starts` comes in as zeros, one more than there are tiles."""
    for index in indices:
        starts[(index >> _SHIFT) + 1] += 1
    for k in range(1, starts.size):
        starts[k] += starts[k - 1]
    ends = starts.copy()
    for row in range(offsets.size - 1):
        for k in range(offsets[row], offsets[row + 1]):
            tile = np.uint32(indices[k] >> _SHIFT)
            place = ends[tile]
            ends[tile] += 1
            rows[place] = row
            columns[place] = indices[k] & (WIDTH - 1)
            if values is not None:
                packed[place] = values[k]


@kernel
def times(
    starts: Array, rows: Array, columns: Array, values: Array | None, v: Array, out: Array
) -> None:
    """out = X @ v"""
    out[:] = 0
    for tile in range(starts.size - 1):
        near = _weights_of(tile, starts, v)
        for k in range(starts[tile], starts[tile + 1]):
            out[rows[k]] += near[columns[k]] if values is None else values[k] * near[columns[k]]


@kernel
def add_transposed(
    starts: Array, rows: Array, columns: Array, values: Array | None, factors: Array, out: Array
) -> None:
    """out += X.T @ factors"""
    for tile in range(starts.size - 1):
        near = _weights_of(tile, starts, out)
        for k in range(starts[tile], starts[tile + 1]):
            near[columns[k]] += factors[rows[k]] if values is None else values[k] * factors[rows[k]]
