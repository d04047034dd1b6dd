"""These kernels work on whole vectors, in one pass and without NumPy's temporary arrays."""

from __future__ import annotations

import numpy as np

from hpcopt.kernels.jit import kernel

Array = np.ndarray


@kernel
def add_scaled(a: Array, factor: float, b: Array, out: Array) -> None:
    """Set `out` to a + factor * b."""
    for i in range(out.size):
        out[i] = a[i] + factor * b[i]


@kernel
def inner_product(a: Array, b: Array) -> float:
    """Return a . b, summed in float64."""
    total = 0.0
    for i in range(a.size):
        total += np.float64(a[i]) * b[i]
    return total


@kernel
def weighted_products(counts: Array, a: Array, b: Array) -> tuple[float, float]:
    """Return the sums of count * a . b and of count * b . b over the rows of two tables."""
    mixed = square = 0.0
    for row in range(len(a)):
        row_mixed = row_square = 0.0
        for i in range(a.shape[1]):
            row_mixed += np.float64(a[row, i]) * b[row, i]
            row_square += np.float64(b[row, i]) * b[row, i]
        mixed += counts[row] * row_mixed
        square += counts[row] * row_square
    return mixed, square


@kernel
def scale_rows(table: Array, scales: Array) -> None:
    for row in range(len(table)):
        scale = scales[row]
        for i in range(table.shape[1]):
            table[row, i] *= scale
