"""These kernels read a table's cells as numbers, join features into rows, and scale those."""

from __future__ import annotations

import math

import numpy as np
from numba import uint64

from hpcopt.io.text.number_kernels import digit_at, read_number
from hpcopt.kernels.jit import helper, kernel

Array = np.ndarray

_SPACE, _ZERO, _PLUS, _MINUS = b" 0+-"
_LONGEST_NUMBER = 62
_SMALL_LOGS = np.log1p(np.arange(4096.0))


@helper
def _has_leading_zero(data: Array, start: int, stop: int) -> bool:
    start += data[start] == _PLUS or data[start] == _MINUS
    return stop - start > 1 and data[start] == _ZERO and digit_at(data, start + 1) < 10


@kernel
def read_numbers(
    data: Array, offsets: Array, mark: int, powers: Array, are_labels: bool, out: Array
) -> None:
    """Read plain numbers. An empty cell gives NaN, and one that is left to Python gives infinity.

    Labels are also left if a double would lose their spelling, as with 007 or a 64-bit id.
    """
    cell = np.empty(_LONGEST_NUMBER + 2, np.uint8)
    for k in range(out.size):
        start, stop = offsets[k], offsets[k + 1]
        whole, at = uint64(0), start
        while at < stop and digit_at(data, at) < 10:
            whole, at = whole * uint64(10) + digit_at(data, at), at + 1
        if at == stop and stop - start < 16 and not are_labels:
            out[k] = np.int64(whole) if start < stop else np.nan
            continue
        while start < stop and data[stop - 1] <= _SPACE:
            stop -= 1
        while start < stop and data[start] <= _SPACE:
            start += 1
        length = stop - start
        if length == 0 or length > _LONGEST_NUMBER:
            out[k] = np.inf if length else np.nan
            continue
        for at in range(length):  # The copy can be given an end, which `read_number` needs.
            cell[at] = data[uint64(start + at)]
        cell[length] = _SPACE
        value, at = read_number(cell, 0, mark, mark, powers)
        is_lossy = are_labels and (abs(value) >= 2.0**53 or _has_leading_zero(data, start, stop))
        out[k] = np.inf if at != length or np.isnan(value) or is_lossy else value


@kernel
def take_logs(values: Array) -> None:
    """Replace each count x by sign(x) log(1 + |x|)."""
    for k in range(values.size):
        size = 0.0 if np.isnan(values[k]) else abs(values[k])
        whole = int(min(size, _SMALL_LOGS.size - 1.0))
        logarithm = _SMALL_LOGS[uint64(whole)] if whole == size else math.log1p(size)
        values[k] = math.copysign(logarithm, values[k])


@kernel
def join_rows(numbers: Array, ids: Array, offsets: Array, indices: Array, values: Array) -> bool:
    """Fill CSR arrays, which have one entry to spare. Return whether every value is 1.

    `numbers` is columns by rows, with NaN for an empty cell. Each row of `ids` holds the features
    of a row's categories in ascending order, with 0 for none. Two that collide add up.
    """
    count = offsets[0] = 0
    others = 0
    for row in range(ids.shape[0]):
        for column in range(numbers.shape[0]):
            value = numbers[column, row]
            indices[uint64(count)], values[uint64(count)] = column + 1, value
            count += abs(value) > 0
            others += (abs(value) > 0) & (value != 1)
        previous = 0
        for column in range(ids.shape[1]):
            feature = ids[row, column]
            if (feature == previous) & (feature > 0):
                values[count - 1] += 1
                others += 1
            else:
                indices[uint64(count)], values[uint64(count)] = feature, 1.0
                count += feature > 0
            previous = feature
        offsets[row + 1] = count
    return others == 0


@kernel
def renumber(offsets: Array, indices: Array, new_ids: Array, out: Array) -> None:
    """Give each entry its new feature id, and sort each row again by insertion."""
    for at in range(indices.size):
        out[at] = new_ids[indices[at]]
    for row in range(offsets.size - 1):
        start = np.int64(offsets[row])
        for entry in range(start + 1, np.int64(offsets[row + 1])):
            feature, at = out[uint64(entry)], entry
            while at > start and out[uint64(at - 1)] > feature:
                out[uint64(at)] = out[uint64(at - 1)]
                at -= 1
            out[uint64(at)] = feature


@kernel
def scale_rows(
    rows: tuple[Array, Array, Array],
    places: Array,
    numbers: tuple[Array, Array, Array],
    others: tuple[Array, Array, Array],
    n_texts: int,
    out: tuple[Array, Array, Array],
) -> None:
    """Write the prepared CSR arrays of some rows. See `Preparation` for `numbers` and `others`.

    `places` has each entry's place in `others`, which end with one entry for unknown features.
    """
    (offsets, indices, values), (new_offsets, new_indices, new_values) = rows, out
    (means, scales, flags), (targets, factors, texts) = numbers, others
    own, norms = np.zeros(means.size + 1), np.zeros(n_texts + 1)
    end = new_offsets[0] = 0
    for row in range(offsets.size - 1):
        at, stop = np.int64(offsets[row]), np.int64(offsets[row + 1])
        while at < stop and indices[at] <= means.size:
            own[indices[at]], at = values[at], at + 1
        for column in range(means.size):
            value = (own[column + 1] - means[column]) * scales[column]
            new_indices[uint64(end)], new_values[uint64(end)] = column + 1, value
            end += (value != 0) & (own[flags[column]] == 0)
        for column in range(own.size):
            own[column] = 0
        for text in range(norms.size):
            norms[text] = 0
        for entry in range(at, stop):
            norms[texts[places[entry]]] += (values[entry] * factors[places[entry]]) ** 2
        norms[0] = 1
        for text in range(norms.size):
            norms[text] = 1 / np.sqrt(norms[text])
        first = end
        for entry in range(at, stop):
            place = places[entry]
            if factors[place] != 0:
                slot, end = end, end + 1
                while slot > first and new_indices[slot - 1] > targets[place]:  # It was pooled.
                    new_indices[slot], new_values[slot] = (
                        new_indices[slot - 1],
                        new_values[slot - 1],
                    )
                    slot -= 1
                new_indices[slot] = targets[place]
                new_values[slot] = values[entry] * factors[place] * norms[texts[place]]
        new_offsets[row + 1] = end
