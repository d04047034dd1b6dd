"""These kernels multiply by a block of CSR rows.

The vector's type sets the precision. `values` is None for a block whose entries are all 1. Offsets
and columns are unsigned, which spares every access Numba's check for a negative index.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import uint64

from hpcopt.kernels.jit import helper, kernel
from hpcopt.kernels.prefetch import prefetch

Array = np.ndarray
_AHEAD = 512  # entries


@helper
def _fetch_ahead(start: int, stop: int, columns: Array, values: Array | None) -> None:
    """Prefetch later entries, since the processor's own prefetching restarts on every page."""
    for k in range(start + _AHEAD, stop + _AHEAD, 16):
        prefetch(columns, k)
        if values is not None:
            prefetch(values, k)


@helper
def _scaled(values: Array | None, k: int, factor: Any) -> Any:
    return factor if values is None else values[k] * factor


@helper
def _dot(start: int, stop: int, columns: Array, values: Array | None, v: Array) -> Any:
    # Four independent sums hide the latency of the additions.
    a = b = c = d = v.dtype.type(0)
    k, one, two, three, four = uint64(start), uint64(1), uint64(2), uint64(3), uint64(4)
    while k + four <= stop:
        a += _scaled(values, k, v[columns[k]])
        b += _scaled(values, k + one, v[columns[k + one]])
        c += _scaled(values, k + two, v[columns[k + two]])
        d += _scaled(values, k + three, v[columns[k + three]])
        k += four
    while k < stop:
        a += _scaled(values, k, v[columns[k]])
        k += one
    return (a + b) + (c + d)


@helper
def _add(
    start: int, stop: int, columns: Array, values: Array | None, factor: Any, out: Array
) -> None:
    for k in range(start, stop):
        out[columns[k]] += _scaled(values, k, factor)


@kernel
def times(offsets: Array, columns: Array, values: Array | None, v: Array, out: Array) -> None:
    """out = X @ v"""
    for row in range(out.size):
        start, stop = offsets[row], offsets[row + 1]
        _fetch_ahead(start, stop, columns, values)
        out[row] = _dot(start, stop, columns, values, v)


@kernel
def add_transposed(
    offsets: Array, columns: Array, values: Array | None, factors: Array, out: Array
) -> None:
    """out += X.T @ factors"""
    for row in range(factors.size):
        if factors[row] != 0:  # The squared hinge switches many rows off.
            start, stop = offsets[row], offsets[row + 1]
            _fetch_ahead(start, stop, columns, values)
            _add(start, stop, columns, values, factors[row], out)


@kernel
def add_gram(
    offsets: Array, columns: Array, values: Array | None, factors: Array, v: Array, out: Array
) -> None:
    """out += X.T @ (factors * (X @ v)), reading each row once."""
    for row in range(factors.size):
        if factors[row] != 0:
            start, stop = offsets[row], offsets[row + 1]
            _fetch_ahead(start, stop, columns, values)
            factor = factors[row] * _dot(start, stop, columns, values, v)
            _add(start, stop, columns, values, factor, out)
