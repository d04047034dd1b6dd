"""A sparse matrix keeps its values so that both precisions can read them."""

from __future__ import annotations

import numpy as np

from hpcopt.matrices import packing_kernels

Array = np.ndarray


class Values:
    """These are sparse values, offered in both precisions for the memory of one.

    With `split`, each double is kept as its nearest float32 and a 32-bit remainder. Passes in
    float32 then read half the bytes, and the few exact passes put the doubles together again. With
    `keeps_doubles`, which suits values that stay in memory anyway, no remainders are needed.
    """

    def __init__(self, values: Array | None, split: bool, keeps_doubles: bool = False) -> None:
        self.stored, self.remainders, self.doubles = values, None, None
        if split and values is not None and keeps_doubles:
            self.stored, self.doubles = values.astype(np.float32), values
        elif split and values is not None:
            rounded, remainders = np.empty(values.size, np.float32), np.empty(values.size, np.int32)
            if packing_kernels.split(values, rounded, remainders):
                self.stored, self.remainders = rounded, remainders if remainders.any() else None

    def like(self, vector: Array) -> Array | None:
        """Return the values in the vector's precision, or None if they are all 1."""
        if self.stored is None:
            return None
        if self.doubles is not None and vector.dtype == np.float64:
            return self.doubles
        if self.remainders is None or vector.dtype == np.float32:
            return self.stored.astype(vector.dtype, copy=False)
        values = np.empty(self.stored.size)
        packing_kernels.join(self.stored, self.remainders, values)
        return values

    def squares_like(self, vector: Array) -> Array | None:
        values = self.like(vector)
        return None if values is None else values * values
