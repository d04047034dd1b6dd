"""Row values, such as a model's scores, stay where their rows are. Only sums of them travel."""

from __future__ import annotations

from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np

from hpcopt.parallel.communicator import Communicator

Array = np.ndarray
T = TypeVar("T")
# This takes the keys and marks of one range, and how many rows and marks lie in earlier ranges.
OfRange = Callable[[Array, Array, Array], Array]


class RowValues(Generic[T]):
    """These are one item for each block of rows. This process holds those in `own`."""

    def __init__(self, own: list[T], comm: Communicator) -> None:
        self.own, self.comm = own, comm

    def sum(self, function: Callable[[list[T]], Array]) -> Array:
        """Return the sum of `function` over every share's items."""
        return self.comm.sum(function(self.own))

    def sum_in_order(
        self, keyed: Callable[[list[T]], tuple[Array, Array]], function: OfRange
    ) -> Array:
        """Cut all rows into ranges by a key, and return the sum of `function` over the ranges.

        `keyed` gives a share's keys and a true or false mark for each. Equal keys share a range.
        """
        comm = self.comm
        keys, marks = in_order(*keyed(self.own))
        pattern = comm.by_range(keys)
        keys, marks = comm.exchange(pattern, keys), comm.exchange(pattern, marks)
        counts = comm.each(marks.size, int(np.count_nonzero(marks)))
        return comm.sum(function(keys, marks, counts[:, : comm.rank].sum(axis=1)))


def in_order(keys: Array, marks: Array) -> tuple[Array, Array]:
    """Return both arrays in the order of the keys."""
    order = np.argsort(keys)
    return keys[order], marks[order]
