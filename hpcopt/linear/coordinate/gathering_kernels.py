"""These kernels copy some columns of a block of rows into column order."""

from __future__ import annotations

import numpy as np

from hpcopt.kernels.jit import kernel

Array = np.ndarray
_STRIP = 16  # rows, which fill one cache line of a float32 column


@kernel
def count_columns(indices: Array, counts: Array) -> None:
    for k in range(indices.size):
        counts[indices[k]] += 1


@kernel
def transpose_dense(x: Array, columns: Array, starts: Array, out: Array) -> None:
    """Copy column `columns[k]` of x to `out`, from the place `starts[k]` on."""
    for first in range(0, x.shape[0], _STRIP):
        for k in range(columns.size):
            column, start = np.uint64(columns[k]), starts[k]
            for row in range(first, min(first + _STRIP, x.shape[0])):
                out[start + np.uint64(row)] = x[np.uint64(row), column]


@kernel
def transpose_sparse(
    offsets: Array, indices: Array, values: Array | None, first_row: int,
    is_wanted: Array, cursors: Array, new_rows: Array, new_values: Array | None,
) -> None:  # fmt: skip
    """Append the entries of the wanted columns to those columns, each at its cursor."""
    wanted = np.empty(indices.size + 1, np.uint32)
    for row in range(offsets.size - 1):
        found = np.uint64(0)
        for k in range(offsets[row], offsets[row + 1]):  # No branch, since none could be foreseen.
            wanted[found] = k
            found += np.uint64(is_wanted[indices[k]])
        for place in range(found):
            entry = wanted[place]
            cursor = cursors[indices[entry]]
            cursors[indices[entry]] = cursor + np.uint64(1)
            new_rows[cursor] = first_row + row
            if new_values is not None:
                new_values[cursor] = 1 if values is None else values[entry]
