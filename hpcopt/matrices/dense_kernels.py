"""These kernels multiply by a dense block of rows.

Four rows go at once, so that the vector is loaded once for four of them. A block's last rows are
repeated to fill their group, with a factor of zero.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from hpcopt.kernels.jit import helper, kernel

Array = np.ndarray


@helper
def _four_rows(x: Array, row: int) -> tuple[Array, Array, Array, Array]:
    last = x.shape[0] - 1
    return x[row], x[min(row + 1, last)], x[min(row + 2, last)], x[min(row + 3, last)]


@helper
def _four_factors(factors: Array, row: int) -> tuple[Any, Any, Any, Any]:
    zero, left = factors.dtype.type(0), factors.size - row
    return (
        factors[row],
        factors[row + 1] if left > 1 else zero,
        factors[row + 2] if left > 2 else zero,
        factors[row + 3] if left > 3 else zero,
    )


@kernel
def times(x: Array, v: Array, out: Array) -> None:
    """out = X @ v"""
    for row in range(0, out.size, 4):
        p, q, r, s = _four_rows(x, row)
        a = b = c = d = v.dtype.type(0)
        for j in range(v.size):
            a, b, c, d = a + p[j] * v[j], b + q[j] * v[j], c + r[j] * v[j], d + s[j] * v[j]
        for k in range(min(4, out.size - row)):
            out[row + k] = (a, b, c, d)[k]


@kernel
def add_transposed(x: Array, factors: Array, out: Array) -> None:
    """out += X.T @ factors"""
    for row in range(0, factors.size, 4):
        p, q, r, s = _four_rows(x, row)
        a, b, c, d = _four_factors(factors, row)
        if a != 0 or b != 0 or c != 0 or d != 0:  # A hinge switches many rows off.
            for j in range(out.size):
                out[j] += a * p[j] + b * q[j] + c * r[j] + d * s[j]


@kernel
def add_squares(x: Array, factors: Array, out: Array) -> None:
    """out += (X * X).T @ factors"""
    for row in range(0, factors.size, 4):
        p, q, r, s = _four_rows(x, row)
        a, b, c, d = _four_factors(factors, row)
        for j in range(out.size):
            out[j] += a * p[j] * p[j] + b * q[j] * q[j] + c * r[j] * r[j] + d * s[j] * s[j]


@kernel
def add_gram(x: Array, factors: Array, v: Array, out: Array) -> None:
    """out += X.T @ (factors * (X @ v)), reading each row from memory once."""
    for row in range(0, factors.size, 4):
        p, q, r, s = _four_rows(x, row)
        a = b = c = d = v.dtype.type(0)
        for j in range(v.size):
            a, b, c, d = a + p[j] * v[j], b + q[j] * v[j], c + r[j] * v[j], d + s[j] * v[j]
        e, f, g, h = _four_factors(factors, row)
        a, b, c, d = a * e, b * f, c * g, d * h
        for j in range(out.size):
            out[j] += a * p[j] + b * q[j] + c * r[j] + d * s[j]
