"""Standardising divides each feature by its deviation. Nothing is centred, so rows stay sparse."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from hpcopt.backends import columns
from hpcopt.backends.interface import Dataset
from hpcopt.io.rows import Rows
from hpcopt.matrices.column_index import ColumnIndex, distinct
from hpcopt.matrices.sparse import Sparse
from hpcopt.parallel.ranges import Lookup, Ranges
from hpcopt.parallel.shares import is_wide

Array = np.ndarray
_ROUNDING = 1e-14  # A deviation below this share of the mean is that of a constant column.


class Scaling:
    """These are the features' sample deviations. As in MLlib, a constant one gets no weight.

    With `may_shard`, a rank keeps those of wide data only for one range of the features. Then
    `deviations`, `factors` and `means` are collective.
    """

    def __init__(self, data: Dataset, may_shard: bool = False) -> None:
        comm = data.workers.comm
        lookup = None
        if may_shard and comm.size > 1 and is_wide(data.shape.features):
            ids = columns.ids_in_use(data.own_blocks(), data.workers.threads)
            lookup = Lookup(Ranges.of(comm, ids), ids)
        else:
            ids = data.ids_in_use()
        self.index = ColumnIndex(ids)

        def moments(centres: Array) -> Array:
            if lookup is None:
                return data.sum(partial(_moments, self.index, centres))
            own = _moments(self.index, centres, data.own_blocks())
            return np.array([np.append(lookup.fetch(lookup.add(row[:-1])), 0) for row in own])

        weight, rows = data.sum(_total_weight)
        present, sums, _ = moments(np.zeros(ids.size + 1))
        means = sums / weight
        # A second pass about the means, since raw squares lose a feature such as a time stamp.
        _, drifts, squares = moments(means)
        absent = np.where(present < weight * (1 - 1e-12), weight - present, 0)
        drifts -= absent * means
        variances = (squares + absent * means * means - drifts * drifts / weight) / weight
        count = max(weight, rows)  # A weight of 2 counts as two rows.
        deviations = np.sqrt(variances.clip(min=0) * count / max(1, count - 1))
        varies = deviations > _ROUNDING * abs(means)
        deviations = np.where(varies, deviations, 1.0)
        self._factors = varies / deviations
        self._table = np.column_stack([deviations, self._factors, means])
        # The features that are constant but not zero, which scaling removes.
        self.left_out = ids[((self._factors == 0) & (means != 0))[:-1]]
        self._ranges = lookup and lookup.ranges
        if lookup:
            self._table = lookup.put(self._table[:-1])
            self.left_out = distinct(comm.concatenate(self.left_out))

    def deviations(self, ids: Array) -> Array:
        """Return the factors that turn these features' weights into those of the scaled data."""
        return self._column(0, ids, missing=1.0)

    def factors(self, ids: Array) -> Array:
        """Return what these features are multiplied by, which is 0 for a constant one."""
        return self._column(1, ids)

    def means(self, ids: Array) -> Array:
        return self._column(2, ids)

    def _column(self, column: int, ids: Array, missing: float = 0.0) -> Array:
        ids, values = ids.astype(np.uint32), self._table[:, column]
        if self._ranges:
            return Lookup(self._ranges, ids).fetch(values, missing)
        return values[self.index.find(ids)]

    def applied_to(self, data: Dataset) -> Dataset:
        """Move the rows into a data set whose features are scaled."""
        return data.changed(self._scaled)

    def _scaled(self, block: Rows, first_row: int) -> Rows:
        features, factors = block.features, self._factors[_places(self.index, block)]
        if isinstance(features, Sparse):
            values = features.all_values() * factors
            return replace(block, features=replace(features, values=values))
        return replace(block, features=features * factors)


def _places(index: ColumnIndex, block: Rows) -> Array:
    if isinstance(block.features, Sparse):
        return index.find(block.features.indices)
    return index.find(np.arange(block.ids.start, block.ids.stop, dtype=np.uint32))


def _total_weight(blocks: list[Rows]) -> Array:
    weights = np.concatenate([np.empty(0), *(block.all_weights() for block in blocks)])
    return np.array([weights.sum(), np.count_nonzero(weights)])


def _moments(index: ColumnIndex, centres: Array, blocks: list[Rows]) -> Array:
    """Sum 1, value - centre and its square over each column's stored entries, with weights."""
    sums = np.zeros((3, centres.size))
    for block in blocks:
        features, weights, places = block.features, block.all_weights(), _places(index, block)
        if isinstance(features, Sparse):
            weights = np.repeat(weights, np.diff(features.offsets).astype(np.intp))
            values = features.all_values() - centres[places]
            for power, total in enumerate(sums):
                np.add.at(total, places, weights * values**power)
        else:
            values = features - centres[places]
            for power, total in enumerate(sums):
                total[places] += weights @ values**power
    return sums
