"""These kernels pack ratings into CSR rows, by a counting sort."""

from __future__ import annotations

import numpy as np

from hpcopt.kernels.jit import kernel

Array = np.ndarray


@kernel
def look_up(table: Array, codes: Array, out: Array) -> None:
    """Set `out` to table[codes], without NumPy's 64-bit copy of the codes."""
    for k in range(codes.size):
        out[k] = table[codes[k]]


@kernel
def count(rows: Array, first: int, columns: Array, row_counts: Array, column_counts: Array) -> bool:
    """Count the ratings of each row and column. Return whether every row's columns ascend."""
    last_columns = np.full(row_counts.size, -1, np.int32)
    is_ordered = True
    for k in range(rows.size):
        row, column = rows[k] - first, columns[k]
        row_counts[row] += 1
        column_counts[column] += 1
        is_ordered &= column > last_columns[row]
        last_columns[row] = column
    return is_ordered


@kernel
def scatter(
    rows: Array, first: int, columns: Array, ratings: Array, places: Array,
    cursors: Array, out_columns: Array, out_ratings: Array,
) -> None:  # fmt: skip
    """Append each rating to its row, whose next free place is in `cursors`."""
    for k in range(rows.size):
        row = rows[k] - first
        out_columns[cursors[row]] = places[columns[k]]
        out_ratings[cursors[row]] = ratings[k]
        cursors[row] += 1


@kernel
def merge_repeats(offsets: Array, columns: Array, ratings: Array, adds_up: bool) -> int:
    """Replace a row's equal columns by one, with their sum or mean. Return how many remain."""
    size = k = 0
    for row in range(offsets.size - 1):
        while k < offsets[row + 1]:
            first, total = k, 0.0
            while k < offsets[row + 1] and columns[k] == columns[first]:
                total += ratings[k]
                k += 1
            columns[size] = columns[first]
            ratings[size] = total if adds_up else total / (k - first)
            size += 1
        offsets[row + 1] = size
    return size
