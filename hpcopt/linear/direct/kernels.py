"""These kernels form the arrowhead Hessian of sparse rows, and run coordinate descent on it.

`table` has a row for each column of the data and a column for each of the head's, and `diagonal`
an entry for each of the tail's. In it the head's columns come first.
"""

from __future__ import annotations

import numpy as np
from numba import uint64

from hpcopt.kernels.jit import kernel
from hpcopt.kernels.prefetch import prefetch

Array = np.ndarray


@kernel
def find_neighbours(offsets: Array, indices: Array, nearest: Array) -> None:
    """Lower nearest[j] to the next column after j in any row."""
    for row in range(offsets.size - 1):
        for k in range(uint64(offsets[row]) + uint64(1), uint64(offsets[row + 1])):
            before = indices[k - uint64(1)]
            nearest[before] = min(nearest[before], indices[k])


@kernel
def add_outer_products(
    offsets: Array, indices: Array, values: Array | None, curvatures: Array,
    places: Array, constant: float, table: Array, diagonal: Array,
) -> None:  # fmt: skip
    """Add the rows' outer products, each pair of the head's columns once, in either order.

    `places` gives each column's row in the table. A `constant` column, if not 0, has the first.
    """
    head = uint64(table.shape[1])
    columns, entries = np.zeros(table.shape[1] + 1, np.uint64), np.empty(table.shape[1] + 1)
    for row in range(curvatures.size):
        if curvatures[row] == 0:
            continue
        entries[0], count = constant, uint64(constant != 0)
        tail, tail_value = uint64(0), 0.0
        for k in range(offsets[row], offsets[row + 1]):
            place, value = uint64(places[indices[k]]), 1.0 if values is None else values[k]
            if place < head:
                columns[count], entries[count] = place, value
                count += uint64(1)
            else:
                tail, tail_value = place, value
                prefetch(table, place * head)
        for a in range(count):
            factor = curvatures[row] * entries[a]
            for b in range(a + uint64(1)):
                table[columns[a], columns[b]] += factor * entries[b]
        if tail_value != 0:
            factor = curvatures[row] * tail_value
            diagonal[tail - head] += factor * tail_value
            for b in range(count):
                table[tail, columns[b]] += factor * entries[b]


@kernel
def epochs(
    table: Array, diagonal: Array, gradient: Array, lassos: Array, lower: Array, upper: Array,
    centre: Array, count: int, w: Array,
) -> None:  # fmt: skip
    """Run coordinate descent on the quadratic model about `centre` plus an L1 penalty."""
    head = table.shape[1]
    slopes, moves = gradient[:head].copy(), w - centre
    for j in range(w.size):
        if moves[j] != 0:
            for k in range(head):
                slopes[k] += moves[j] * table[j, k]
    for _ in range(count):
        for j in range(w.size):
            if j < head:
                slope, curvature = slopes[j], table[j, j]
            else:
                curvature = diagonal[j - head]
                slope = gradient[j] + curvature * moves[j]
                for k in range(head):
                    slope += table[j, k] * moves[k]
            pull = curvature * w[j] - slope
            best = (pull - min(max(pull, -lassos[j]), lassos[j])) / curvature
            best = min(max(best, lower[j]), upper[j])
            move = best - w[j]
            if move != 0:
                w[j] = best
                moves[j] += move
                for k in range(head):
                    slopes[k] += move * table[j, k]


@kernel
def substitute(factor: Array, v: Array) -> Array:
    """Solve factor @ factor.T @ x = v in place, where the factor is lower triangular."""
    for j in range(v.size):
        row, total = factor[j], v[j]
        for k in range(j):
            total -= row[k] * v[k]
        v[j] = total / row[j]
    for j in range(v.size - 1, -1, -1):
        row = factor[j]
        solved = v[j] = v[j] / row[j]
        for k in range(j):
            v[k] -= solved * row[k]
    return v
