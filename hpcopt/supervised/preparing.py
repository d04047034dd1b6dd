"""This module learns a table's preparation from the training rows, on any back end."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from functools import partial

import numpy as np

from hpcopt.backends.interface import Dataset
from hpcopt.io.rows import Rows
from hpcopt.io.tables.encoding import Encoding
from hpcopt.io.tables.preparation import Preparation
from hpcopt.matrices.column_index import ColumnIndex, distinct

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
    return data.reencoded(encoding.preparation.applied_to, encoding)


def _learn(data: Dataset, encoding: Encoding, untouched: Collection[int]) -> Preparation:
    """Take one pass for the counts and the means, and one for the deviations."""
    n, rows = len(encoding.numbers), data.shape.rows
    ids = distinct(np.append(np.arange(1, n + 1), data.ids_in_use())).astype(np.uint32)
    counts, sums = data.sum(partial(_counts_and_sums, ids))

    flags, is_scaled = _flags(encoding), np.zeros(n, bool)
    is_scaled[flags > 0] = True
    is_scaled[[feature - 1 for feature in untouched]] = False
    filled = rows - np.append(0, counts[:n])[flags]
    means = np.where(is_scaled, sums[:n] / filled.clip(1), 0.0)
    squares = data.sum(partial(_squares, ids, np.pad(means, (0, ids.size - n))))
    # Zeros are not stored. A blank becomes the mean, so it adds nothing.
    deviations = np.sqrt((squares[:n] + (filled - counts[:n]) * means**2) / rows)
    varies = deviations > 1e-14 * abs(means)
    scales = np.where(is_scaled, varies / np.where(varies, deviations, 1), 1.0)

    others, counts, squares = ids[n:], counts[n:], squares[n:]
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
    return encoding.text_numbers(encoding.values.columns[slots])


def _pooled(encoding: Encoding, ids: Array, is_rare: Array) -> Array:
    """Return the ids, with each rare category's replaced by that of its column's first rare one."""
    targets = ids.copy()
    if encoding.is_prepared and encoding.is_one_hot:
        columns = encoding.values.columns[ids[is_rare] - (1 + len(encoding.numbers))]
        _, firsts, places = np.unique(columns, return_index=True, return_inverse=True)
        targets[is_rare] = ids[is_rare][firsts][places]
    return targets


def _counts_and_sums(ids: Array, blocks: list[Rows]) -> Array:
    index, total = ColumnIndex(ids), np.zeros((2, ids.size))
    for features in (block.sparse() for block in blocks):
        places = index.find(features.indices).astype(np.intp)
        total[0] += np.bincount(places, minlength=ids.size)
        total[1] += np.bincount(places, features.values, ids.size)
    return total


def _squares(ids: Array, centres: Array, blocks: list[Rows]) -> Array:
    index, total = ColumnIndex(ids), np.zeros(ids.size)
    for features in (block.sparse() for block in blocks):
        places = index.find(features.indices).astype(np.intp)
        total += np.bincount(places, np.square(features.all_values() - centres[places]), ids.size)
    return total
