"""A column index finds the place of each feature id among a matrix's columns."""

from __future__ import annotations

import numpy as np

from hpcopt.matrices import packing_kernels

SMALL_TABLE = 1 << 20


class ColumnIndex:
    """This index takes memory in proportion to the number of ids, however large they are."""

    def __init__(self, ids: np.ndarray) -> None:
        self.missing = ids.size  # the place given to an id that is not there
        highest = int(ids.max(initial=0))
        places = np.arange(ids.size + 1, dtype=np.uint32)
        self.table = None
        if highest < SMALL_TABLE + 16 * ids.size:
            self.table = np.full(highest + 2, self.missing, np.uint32)
            self.table[ids] = places[:-1]
        else:
            self.order = np.append(np.argsort(ids).astype(np.uint32), places[-1:])
            self.ordered = ids[self.order[:-1]]
            self.shift = highest.bit_length() - ids.size.bit_length()
            edges = np.arange((highest >> self.shift) + 2) << self.shift
            self.buckets = np.searchsorted(self.ordered, edges)

    def find(self, indices: np.ndarray, dtype: type = np.uint32) -> np.ndarray:
        """Return the place of each id, or `missing`."""
        places: np.ndarray = np.empty(indices.size, dtype)
        if self.table is not None:
            packing_kernels.look_up(self.table, indices, places)
        else:
            ranks = np.empty(indices.size, np.uint32)
            packing_kernels.search(self.ordered, self.buckets, self.shift, indices, ranks)
            packing_kernels.look_up(self.order, ranks, places)
        return places


def distinct(ids: np.ndarray) -> np.ndarray:
    """Return each id once, in ascending order."""
    ordered = np.sort(ids)  # Many times faster than the hash table behind np.unique.
    return np.concatenate([ordered[:1], ordered[1:][ordered[1:] != ordered[:-1]]])
