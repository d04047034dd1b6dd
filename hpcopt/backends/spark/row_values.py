"""On Spark, row values stay on the executors, which sort them among themselves by a shuffle."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np

from hpcopt.backends.row_values import OfRange, RowValues, in_order
from hpcopt.backends.spark.execution.shards import Shards

Array = np.ndarray
T = TypeVar("T")
Keyed = Callable[[list[Any]], tuple[Array, Array]]
_ROWS_PER_RANGE = 1 << 22
_SAMPLES_PER_RANGE = 64


class SparkRowValues(RowValues[T]):
    """These are one item for each block of `rows` rows in all. See `RowValues`."""

    def __init__(self, shards: Shards, rows: int) -> None:
        self.shards, self.rows = shards, rows

    def sum(self, function: Callable[[list[T]], Array]) -> Array:
        return self.shards.sum(function)

    def sum_in_order(self, keyed: Keyed, function: OfRange) -> Array:
        ranges = math.ceil(self.rows / _ROWS_PER_RANGE)
        bounds, before = np.empty(0), np.zeros((1, 2), np.int64)
        if ranges > 1:
            step = max(1, _ROWS_PER_RANGE // _SAMPLES_PER_RANGE)
            sample = np.sort(np.concatenate(self.shards.gather(_sample, keyed, step)))
            bounds = sample[np.arange(1, ranges) * sample.size // ranges]
            counts = self.shards.sum(_counts, keyed, bounds)
            before = np.cumsum(counts, axis=0) - counts
        send, receive = partial(_by_range, keyed, bounds), partial(_of_range, function, before)
        return np.sum(self.shards.shuffle(send, ranges, receive), axis=0)


def _sample(items: list[Any], keyed: Keyed, step: int) -> Array:
    return keyed(items)[0][::step]


def _by_range(keyed: Keyed, bounds: Array, items: list[Any]) -> list[tuple[Array, Array]]:
    keys, marks = in_order(*keyed(items))
    cuts = np.searchsorted(keys, bounds)
    return list(zip(np.split(keys, cuts), np.split(marks, cuts), strict=True))


def _counts(items: list[Any], keyed: Keyed, bounds: Array) -> Array:
    """Return how many of a share's rows, and of its marks, lie in each range."""
    pieces = _by_range(keyed, bounds, items)
    return np.array([(marks.size, np.count_nonzero(marks)) for _, marks in pieces])


def _of_range(
    function: OfRange, before: Array, number: int, pieces: list[tuple[Array, Array]]
) -> Array:
    keys, marks = map(np.concatenate, zip(*pieces, strict=True))
    return function(keys, marks, before[number])
