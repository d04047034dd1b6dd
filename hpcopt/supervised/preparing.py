"""This module learns a table's preparation from the training rows, on any back end."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from hpcopt.backends.columns import ids_in_use
from hpcopt.backends.interface import Dataset
from hpcopt.io.rows import Rows
from hpcopt.io.tables.encoding import Encoding
from hpcopt.io.tables.preparation import Preparation
from hpcopt.matrices.column_index import ColumnIndex
from hpcopt.parallel.ranges import Lookup, Ranges

Array = np.ndarray


def prepared(data: Dataset, untouched: Collection[int] = ()) -> Dataset:
    """Move raw rows into the data set that a model is fitted to. Most data is that already.

    The features in `untouched`, such as an offset, keep their values.
    """
    encoding = data.encoding
    if encoding and encoding.needs_preparation:
        encoding = replace(encoding, preparation=_learn(data, encoding, untouched))
    if encoding is None or encoding.preparation is None:
        return data
    own = encoding.preparation_for(_touched(data)) if encoding.is_sharded else encoding.preparation
    assert own
    return data.reencoded(own.applied_to, encoding)


class _Sums:
    """These are sums over all rows, for each number and for the `others` of the features in use.

    Under a sharded encoding, a rank gets only its range of those others.
    """

    def __init__(self, data: Dataset, encoding: Encoding) -> None:
        self.data, self.n, self.lookup = data, len(encoding.numbers), None
        ids = _touched(data) if encoding.is_sharded else data.ids_in_use()
        self.others = ids[ids > self.n]
        self.ids = np.append(np.arange(1, self.n + 1), self.others).astype(np.uint32)
        if encoding.is_sharded:
            self.lookup = Lookup(Ranges.of(encoding.comm, self.others), self.others)
            self.others = self.lookup.ranges.ids

    def of(self, function: Callable[..., Array], *arguments: Any) -> Array:
        """Sum a function of some ids, the arguments and blocks, which has a row for each id."""
        on_blocks = partial(function, self.ids, *arguments)
        if self.lookup is None:
            return self.data.sum(on_blocks)
        numbers, others = np.split(on_blocks(self.data.own_blocks()), [self.n])
        return np.concatenate([self.lookup.comm.sum(numbers), self.lookup.add(others)])


def _touched(data: Dataset) -> Array:
    return ids_in_use(data.own_blocks(), data.workers.threads)


def _learn(data: Dataset, encoding: Encoding, untouched: Collection[int]) -> Preparation:
    """Take one pass for the counts and the means, and one for the deviations."""
    n, rows, over_rows = len(encoding.numbers), data.shape.rows, _Sums(data, encoding)
    counts, sums = over_rows.of(_counts_and_sums).T

    flags, is_scaled = _flags(encoding), np.zeros(n, bool)
    is_scaled[flags > 0] = True
    is_scaled[[feature - 1 for feature in untouched]] = False
    filled = rows - np.append(0, counts[:n])[flags]
    means = np.where(is_scaled, sums[:n] / filled.clip(1), 0.0)
    squares = over_rows.of(_squares, means)
    # Zeros are not stored. A blank becomes the mean, so it adds nothing.
    deviations = np.sqrt((squares[:n] + (filled - counts[:n]) * means**2) / rows)
    varies = deviations > 1e-14 * abs(means)
    scales = np.where(is_scaled, varies / np.where(varies, deviations, 1), 1.0)

    others, counts, squares = over_rows.others, counts[n:], squares[n:]
    texts = _text_numbers(encoding, others - (n + 1))
    # A number times a category gets the size 1, which any other category has.
    sizes = np.sqrt(counts / squares) if encoding.is_prepared else 1.0
    idf = 1 + np.log((1 + rows) / (1 + counts))
    is_rare = (counts < encoding.min_count) & (texts == 0) & (counts == squares)
    return Preparation(
        means=means,
        scales=scales,
        flags=flags,
        blanks=1 - filled / rows,
        ids=others,
        targets=_pooled(encoding, others, is_rare),
        factors=np.where(texts > 0, idf, sizes),
        texts=texts,
    )


def _flags(encoding: Encoding) -> Array:
    """Return the feature that marks each number as blank, or 0 if it has none."""
    places = {name: place for place, name in enumerate(encoding.numbers)}
    flags = np.zeros(len(places), np.uint32)
    for name, (kind, source, *_) in encoding.derived.items():
        if kind == "blank":
            flags[places[source]] = places[name] + 1
    return flags


def _text_numbers(encoding: Encoding, slots: Array) -> Array:
    if encoding.hash_bits:
        return (slots >> encoding.hash_bits).astype(np.uint32)
    return encoding.text_numbers(encoding.columns_of(slots))


def _pooled(encoding: Encoding, ids: Array, is_rare: Array) -> Array:
    """Return the ids, with each rare category's replaced by that of its column's first rare one."""
    targets = ids.copy()
    if encoding.is_prepared and encoding.is_one_hot:
        columns = encoding.columns_of(ids[is_rare] - (1 + len(encoding.numbers)))
        firsts = np.full(len(encoding.categories), encoding.ids.stop)
        np.minimum.at(firsts, columns, ids[is_rare])
        targets[is_rare] = -encoding.comm.max(-firsts)[columns]
    return targets


def _counts_and_sums(ids: Array, blocks: list[Rows]) -> Array:
    index, total = ColumnIndex(ids), np.zeros((ids.size, 2))
    for features in (block.sparse() for block in blocks):
        places = index.find(features.indices).astype(np.intp)
        total[:, 0] += np.bincount(places, minlength=ids.size)
        total[:, 1] += np.bincount(places, features.values, ids.size)
    return total


def _squares(ids: Array, means: Array, blocks: list[Rows]) -> Array:
    centres = np.pad(means, (0, ids.size - means.size))
    index, total = ColumnIndex(ids), np.zeros(ids.size)
    for features in (block.sparse() for block in blocks):
        places = index.find(features.indices).astype(np.intp)
        total += np.bincount(places, np.square(features.all_values() - centres[places]), ids.size)
    return total
