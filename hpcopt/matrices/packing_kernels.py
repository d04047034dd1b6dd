"""These kernels check and repack entries: they renumber columns, and split doubles in halves."""

from __future__ import annotations

import numpy as np

from hpcopt.kernels.jit import kernel

Array = np.ndarray


@kernel
def rows_ascend(offsets: Array, indices: Array) -> bool:
    """Return whether the indices rise within every CSR row."""
    falls, later = 0, indices[1:]
    for k in range(later.size):
        falls += later[k] <= indices[k]
    for row in range(offsets.size - 1):
        start = offsets[row]
        if 0 < start < offsets[row + 1]:
            falls -= indices[start] <= indices[start - 1]
    return falls == 0


@kernel
def count_special(values: Array) -> tuple[int, int, int]:
    """Count the values that are 0, those that are 1, and those that are not finite."""
    zeros = ones = finite = 0
    for k in range(values.size):
        zeros += values[k] == 0
        ones += values[k] == 1
        finite += abs(values[k]) < np.inf
    return zeros, ones, values.size - finite


@kernel
def mark(indices: Array, seen: Array) -> None:
    for index in indices:
        seen[index] = True


@kernel
def look_up(table: Array, indices: Array, out: Array) -> None:
    """out = table[indices], with the table's last entry for any index past its end."""
    last = np.uint64(table.size - 1)
    for k in range(indices.size):
        out[k] = table[min(np.uint64(indices[k]), last)]


@kernel
def add_at(values: Array, indices: Array, out: Array) -> None:
    """out[indices] += values"""
    for k in range(indices.size):
        out[indices[k]] += values[k]


@kernel
def search(ids: Array, buckets: Array, shift: int, indices: Array, out: Array) -> None:
    """Find each index in the sorted `ids`, starting from the bucket of its leading bits.

    An index that is not there gets the place one past the last.
    """
    for k in range(indices.size):
        bucket = np.minimum(np.int64(indices[k]) >> shift, buckets.size - 2)
        low, high = buckets[bucket], buckets[bucket + 1]
        while low < high:
            middle = (low + high) >> 1
            if ids[middle] < indices[k]:
                low = middle + 1
            else:
                high = middle
        out[k] = low if low < ids.size and ids[low] == indices[k] else ids.size


@kernel
def take_rows(offsets: Array, rows: Array, entries: Array, out: Array) -> None:
    """Copy the entries of the chosen CSR rows, one row after another."""
    place = np.uint64(0)
    for row in rows:
        source = entries[offsets[row] : offsets[row + 1]]
        target = out[place : place + np.uint64(source.size)]
        for k in range(source.size):
            target[k] = source[k]
        place += np.uint64(source.size)


@kernel
def keep_columns(
    offsets: Array, columns: Array, values: Array | None, kept: Array,
    new_offsets: Array, new_columns: Array, new_values: Array,
) -> None:  # fmt: skip
    """Copy the CSR entries whose columns are `kept`. The copies need room for all entries."""
    place = np.uint64(0)
    for row in range(offsets.size - 1):
        for k in range(offsets[row], offsets[row + 1]):
            new_columns[place] = columns[k]
            if values is not None:
                new_values[place] = values[k]
            place += np.uint64(kept[columns[k]])
        new_offsets[row + 1] = place


@kernel
def densify(offsets: Array, columns: Array, values: Array | None, rows: Array, out: Array) -> None:
    """Write the chosen CSR rows into `out`, which comes in as zeros."""
    for place in range(rows.size):
        for k in range(offsets[rows[place]], offsets[rows[place] + 1]):
            out[place, columns[k]] = 1 if values is None else values[k]


@kernel
def split(values: Array, rounded: Array, remainders: Array) -> bool:
    """Split doubles into the nearest float32 and the distance to it in units of the last place.

    Returns whether every distance fits 32 bits, as it does within float32's normal range.
    """
    misfits = 0
    for k in range(values.size):
        near = np.float32(values[k])
        distance = np.float64(values[k]).view(np.int64) - np.float64(near).view(np.int64)
        rounded[k], remainders[k] = near, distance
        misfits += 1 if abs(distance) >= 1 << 31 else 0
    return misfits == 0


@kernel
def join(rounded: Array, remainders: Array, values: Array) -> None:
    """Undo `split`, bit for bit."""
    for k in range(values.size):
        bits = np.float64(rounded[k]).view(np.int64) + remainders[k]
        values[k] = np.int64(bits).view(np.float64)
