"""This module stores rows in few bytes, without loss.

docs/reference/formats.md gives the arrays.
"""

from __future__ import annotations

import json
from collections.abc import Mapping

import numpy as np

from hpcopt.io import hdf5
from hpcopt.io.rows import Rows
from hpcopt.io.store import kernels
from hpcopt.io.store.blocks import Block
from hpcopt.matrices.sparse import Sparse

Array = np.ndarray
_MOST_LEVELS = 1 << 16


def packed_rows(rows: Rows, may_be_renumbered: bool = False) -> Block:
    """Return the arrays of some rows. Indices that `may_be_renumbered` stay 32 bits wide."""
    arrays = _packed_labels(rows.labels)
    if rows.weights is not None:
        arrays |= packed_numbers("weights", rows.weights)
    features = rows.features
    if not isinstance(features, Sparse):
        return Block(len(rows), features.size, arrays | packed_numbers("dense", features))
    arrays["lengths"] = hdf5.narrowed(np.diff(features.offsets))
    indices = features.indices
    arrays["indices"] = indices.astype(np.uint32) if may_be_renumbered else hdf5.narrowed(indices)
    if features.values is not None:
        is_one = features.values == 1
        ones = np.count_nonzero(is_one)
        others = features.values
        if 4 * ones > is_one.size:
            arrays["is_one"] = np.packbits(is_one)
            others = np.empty(is_one.size - ones + 1)
            kernels.drop_ones(features.values, others)
            others = others[:-1]
        arrays |= packed_numbers("values", others)
    return Block(len(rows), indices.size, arrays)


def packed_numbers(name: str, numbers: Array) -> dict[str, Array]:
    """Return doubles as places in a short list of levels, or as float32, if that loses nothing."""
    numbers = np.require(numbers, np.float64, ["C", "W"]).reshape(-1)
    codes = np.empty(numbers.size, np.uint16)
    levels = np.empty(min(_MOST_LEVELS, numbers.size // 8), np.uint64)
    count = kernels.find_levels(numbers.view(np.uint64), codes, levels)
    if count > 0:
        narrow = codes.astype(np.uint8) if count <= 256 else codes
        return {name: narrow, f"{name}_levels": levels[:count].view(np.float64)}
    with np.errstate(over="ignore"):
        for some in numbers[:100], numbers:
            single = some.astype(np.float32)
            if not np.array_equal(single, some):
                return {name: numbers}
    return {name: single}


def numbers_of(arrays: Mapping[str, Array], name: str, size: int) -> Array:
    """Return the `size` doubles that `packed_numbers` stored."""
    stored, levels = sized(arrays, name, size), arrays.get(f"{name}_levels")
    if levels is None:
        return stored.astype(np.float64, copy=False)
    return levels.astype(np.float64, copy=False).take(places_of(stored, name, levels.size))


def sparse_values(block: Block) -> Array | None:
    """Return the value of each entry, or None if they are all 1."""
    arrays, entries = block.arrays, block.entries
    if "is_one" not in arrays:
        return numbers_of(arrays, "values", entries) if "values" in arrays else None
    is_one = np.unpackbits(sized(arrays, "is_one", (entries + 7) // 8), count=entries)
    others = numbers_of(arrays, "values", entries - int(np.count_nonzero(is_one)))
    values = np.empty(entries)
    kernels.restore_ones(is_one, np.append(others, 1.0), values)
    return values


def word_arrays(words: list[str], places: Array) -> dict[str, Array]:
    """Return the arrays of labels that are these places in a list of words."""
    listed = np.frombuffer(json.dumps(words).encode(), np.uint8)
    return {"labels": hdf5.narrowed(places), "label_words": listed}


def label_words(block: Block) -> list[str] | None:
    """Return the words that a block's labels are places in, if they are."""
    if "label_words" not in block.arrays:
        return None
    return [str(word) for word in json.loads(block.arrays["label_words"].tobytes())]


def sized(arrays: Mapping[str, Array], name: str, size: int) -> Array:
    if name not in arrays or arrays[name].size != size:
        raise hdf5.Damaged(f"a block's '{name}' is missing, or does not fit its other arrays.")
    return arrays[name]


def places_of(stored: Array, name: str, count: int) -> Array:
    """Return the array, if it holds places in a list of `count` things."""
    if stored.size and not (
        stored.dtype.kind in "iu" and 0 <= stored.min() <= stored.max() < count
    ):
        raise hdf5.Damaged(f"'{name}' has a place that its list lacks.")
    return stored


def _packed_labels(labels: Array) -> dict[str, Array]:
    if labels.dtype != object:
        return packed_numbers("labels", labels)
    places = {word: place for place, word in enumerate(dict.fromkeys(labels))}
    codes = np.fromiter(map(places.__getitem__, labels), np.int64, labels.size)
    return word_arrays(list(places), codes)
