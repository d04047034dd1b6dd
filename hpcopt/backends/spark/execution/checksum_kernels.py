"""These kernels hash rows, so that a partition which comes back with other rows is noticed."""

from __future__ import annotations

import numpy as np

from hpcopt.kernels.jit import kernel

Array = np.ndarray
_ODD = np.uint64(0x9E3779B97F4A7C15)


@kernel
def sum_by_row(offsets: Array, ids: Array, bits: Array, out: Array) -> None:
    """Hash each CSR row, given its values' bits. A zero adds nothing, as if it were not stored.

    If `ids` is empty, the rows are dense and their features count from 1.
    """
    for row in range(out.size):
        start, total = np.uint64(offsets[row]), np.uint64(0)
        for entry in range(start, np.uint64(offsets[row + 1])):
            feature = np.uint64(ids[entry]) if ids.size else entry - start + np.uint64(1)
            value = bits[entry] * _ODD
            total += (value ^ value >> np.uint64(32)) * (feature * feature * _ODD | np.uint64(1))
        out[row] = total
