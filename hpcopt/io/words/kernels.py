"""These kernels work on texts that lie end to end: text k is data[offsets[k] : offsets[k + 1]]."""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import uint64

from hpcopt.io.text.byte_kernels import copy_bytes, word_at
from hpcopt.kernels.jit import helper, kernel
from hpcopt.kernels.prefetch import prefetch

Array = np.ndarray

_SPACE, _POINT, _MINUS, _ZERO, _NINE, _COLON, _UPPER_A, _UPPER_Z = b" .-09:AZ"
_ODD = np.uint64(0x9E3779B97F4A7C15)
_LOW_HALF = np.uint64(0xFFFFFFFF)
_AHEAD = 12  # texts between asking for a slot of a large table and using it


@helper
def _hash(data: Array, start: int, stop: int, seed: int) -> Any:
    """Return a hash. Texts of one length, up to eight bytes, never share one under one seed."""
    mixed = (uint64(stop - start) + (uint64(seed) << uint64(32))) * _ODD
    while True:
        mixed = (mixed ^ word_at(data, start, stop)) * _ODD
        mixed = (mixed ^ (mixed >> uint64(29))) * _ODD
        start += 8
        if start >= stop:
            return mixed


@helper
def _are_equal(data: Array, start: int, stop: int, other: Array, other_start: int) -> bool:
    shift = other_start - start
    for at in range(start, stop, 8):
        if word_at(data, at, stop) != word_at(other, at + shift, stop + shift):
            return False
    return True


@kernel
def find_distinct(data: Array, offsets: Array, places: Array, firsts: Array) -> int:
    """Number the distinct texts of each column in order of appearance, and return their count.

    `places` is columns by rows, as the texts are. `firsts` gets the first text with each number.
    """
    columns, rows = places.shape
    bits = 1
    while 1 << bits < 2 * rows:
        bits += 1
    slots, mask = np.full(1 << bits, -1, np.int32), uint64((1 << bits) - 1)
    hashes, lengths = np.empty(rows, np.uint64), np.empty(rows, np.int64)
    count = 0
    for column in range(columns):
        earlier = count  # A slot with a lower number belongs to an earlier column, so it is free.
        for row in range(rows):
            text = uint64(column * rows + row)
            start, stop = offsets[text], offsets[text + uint64(1)]
            hashed = _hash(data, start, stop, 0)
            slot = hashed >> uint64(64 - bits)
            while True:
                number = slots[slot]
                if number < earlier:
                    number = slots[slot] = count
                    hashes[count - earlier], lengths[count - earlier] = hashed, stop - start
                    firsts[count] = text
                    count += 1
                    break
                own = uint64(number - earlier)
                is_alike = hashes[own] == hashed and lengths[own] == stop - start
                if is_alike and (
                    stop - start <= 8
                    or _are_equal(data, start, stop, data, offsets[firsts[number]])
                ):
                    break
                slot = (slot + uint64(1)) & mask
            places[uint64(column), uint64(row)] = number
    return count


@kernel
def take(data: Array, offsets: Array, chosen: Array, out: Array, out_offsets: Array) -> None:
    """Copy the chosen texts, in that order, to `out`, which has eight bytes to spare."""
    at = out_offsets[0] = 0
    for k in range(chosen.size):
        text = uint64(chosen[k])
        at = out_offsets[k + 1] = copy_bytes(
            data, offsets[text], offsets[text + uint64(1)], out, at
        )


@helper
def _without_zero_fraction(text: Array, start: int, stop: int) -> int:
    """Return where the text ends if 5.0 is written as 5."""
    point = stop - 1
    while point > start and text[point] == _ZERO:
        point -= 1
    first = start + (text[start] == _MINUS)
    if point == stop - 1 or point <= first or text[point] != _POINT:
        return stop
    for at in range(first, point):
        if not _ZERO <= text[at] <= _NINE:
            return stop
    return point


@kernel
def make_keys(data: Array, offsets: Array, out: Array, out_offsets: Array, is_hard: Array) -> None:
    """Do what `keys.key` does to ASCII. Mark the texts that are not, or that may hold a time."""
    end = out_offsets[0] = 0
    for k in range(is_hard.size):
        start, all_bits, is_after_space = end, 0, False
        for at in range(offsets[k], offsets[k + 1]):
            byte = data[uint64(at)]
            all_bits |= byte
            if byte <= _SPACE and (byte >= 28 or 9 <= byte <= 13):
                is_after_space = end > start
                continue
            if is_after_space:
                out[end] = _SPACE
                end, is_after_space = end + 1, False
            out[uint64(end)] = byte + 32 * ((byte >= _UPPER_A) & (byte <= _UPPER_Z))
            end += 1
        length = end - start
        has_time = (length > 8 and out[start + 2] == _COLON and out[start + 8] == _POINT) or (
            length > 15 and out[start + 13] == _COLON and out[start + 4] == _MINUS
        )
        is_hard[k] = all_bits >= 128 or has_time
        if length > 2:
            end = _without_zero_fraction(out, start, end)
        out_offsets[k + 1] = end


@kernel
def look_up(
    data: Array,
    offsets: Array,
    columns: Array,
    slots: Array,
    known: Array,
    known_offsets: Array,
    known_columns: Array,
    count: int,
    may_add: bool,
    numbers: Array,
) -> int:
    """Find each pair of column and text among `count` known ones, and return their new count.

    A slot holds the high half of a hash and, in its low half, a number plus one. A pair that is
    not found is added if it `may_add`, for which there must be room, and else gets the number -1.
    """
    hashes = np.empty(numbers.size, np.uint64)
    for k in range(numbers.size):
        hashes[k] = _hash(data, offsets[k], offsets[k + 1], columns[k]) >> uint64(32)
    size = uint64(slots.size)
    for k in range(numbers.size):
        prefetch(slots, hashes[min(k + _AHEAD, numbers.size - 1)] * size >> uint64(32))
        start, stop, slot = offsets[k], offsets[k + 1], hashes[k] * size >> uint64(32)
        number: Any = -1
        while slots[slot] != 0:
            if slots[slot] >> uint64(32) == hashes[k]:
                found = np.int64(slots[slot] & _LOW_HALF) - 1
                begin = known_offsets[found]
                if (
                    known_offsets[found + 1] - begin == stop - start
                    and known_columns[found] == columns[k]
                    and _are_equal(data, start, stop, known, begin)
                ):
                    number = found
                    break
            slot = (slot + uint64(1)) & (size - uint64(1))
        if number < 0 and may_add:
            number, count = count, count + 1
            slots[slot] = hashes[k] << uint64(32) | uint64(count)
            known_offsets[count] = copy_bytes(data, start, stop, known, known_offsets[number])
            known_columns[number] = columns[k]
        numbers[k] = number
    return count


@kernel
def move_slots(slots: Array, larger: Array) -> None:
    """Put the entries of a table of `look_up` into an empty, larger one."""
    size = uint64(larger.size)
    for entry in slots:
        if entry != 0:
            slot = (entry >> uint64(32)) * size >> uint64(32)
            while larger[slot] != 0:
                slot = (slot + uint64(1)) & (size - uint64(1))
            larger[slot] = entry


@kernel
def keepers(data: Array, offsets: Array, columns: Array, ranks: int, out: Array) -> None:
    """Name a rank for each pair, by bits of its hash that the table of `look_up` does not use."""
    for k in range(out.size):
        hashed = _hash(data, offsets[k], offsets[k + 1], columns[k])
        out[k] = (hashed & _LOW_HALF) * uint64(ranks) >> uint64(32)
