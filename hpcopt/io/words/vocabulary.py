"""This module numbers the categories of a table's columns."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpcopt.io.words import kernels
from hpcopt.io.words.texts import SPARE_BYTES, Texts

Array = np.ndarray


class Vocabulary:
    """A vocabulary is a list of distinct pairs of a column and a text, with a hash table.

    Threads may `find` at the same time. The table is built when it is first needed.
    """

    def __init__(self, data: Array, offsets: Array, columns: Array) -> None:
        self._data = np.require(data, np.uint8, "W")
        self._offsets = np.require(offsets, np.int64, "W")
        self._columns = np.require(columns, np.int32, "W")
        self._count = columns.size
        self._slots: Array | None = None

    @staticmethod
    def of(pairs: Sequence[tuple[int, str]] = ()) -> Vocabulary:
        texts = Texts.of(text for _, text in pairs)
        return Vocabulary(texts.data, texts.offsets, np.array([column for column, _ in pairs]))

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, number: int) -> tuple[int, str]:
        return int(self.columns[number]), self.texts[number]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Vocabulary) and all(
            map(np.array_equal, self._arrays(), other._arrays())
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Vocabulary, self._arrays()

    @property
    def columns(self) -> Array:
        return self._columns[: self._count]

    @property
    def texts(self) -> Texts:
        return Texts(self._data[: self._offsets[self._count]], self._offsets[: self._count + 1])

    def find(self, texts: Texts, columns: Array) -> Array:
        """Return the number of each pair, or -1 for one that is not here."""
        return self._look_up(texts, columns, may_add=False)

    def add(self, texts: Texts, columns: Array) -> Array:
        """Return the number of each pair. New pairs get the next numbers, in their order."""
        slots, most = self._table(), self._count + len(texts)
        self._data = _at_least(
            self._data, self._offsets[self._count] + texts.offsets[-1] + SPARE_BYTES
        )
        self._offsets = _at_least(self._offsets, most + 1)
        self._columns = _at_least(self._columns, most)
        if slots.size < _slots_for(most):
            self._slots = np.zeros(_slots_for(most), np.uint64)
            kernels.move_slots(slots, self._slots)
        return self._look_up(texts, columns, may_add=True)

    def take(self, numbers: Array) -> Vocabulary:
        """Return a vocabulary of these entries, in that order."""
        texts = self.texts.take(numbers)
        return Vocabulary(texts.data, texts.offsets, self.columns[numbers])

    def _arrays(self) -> tuple[Array, Array, Array]:
        return self.texts.data, self.texts.offsets, self.columns

    def _table(self) -> Array:
        if self._slots is None:
            # It is built aside, so that another thread never sees half of it.
            copy = Vocabulary.of()
            copy._slots = np.zeros(_slots_for(self._count), np.uint64)
            if self._count and copy.add(self.texts, self.columns)[-1] != self._count - 1:
                raise ValueError("a category is listed twice")
            self._slots = copy._slots
        return self._slots

    def _look_up(self, texts: Texts, columns: Array, may_add: bool) -> Array:
        numbers = np.empty(len(texts), np.int64)
        self._count = kernels.look_up(
            texts.data,
            texts.offsets,
            columns,
            self._table(),
            self._data,
            self._offsets,
            self._columns,
            self._count,
            may_add,
            numbers,
        )
        return numbers


def _slots_for(count: int) -> int:
    """Return a power of two that leaves at least a third of the slots free."""
    return 1 << (count * 3 // 2 + 1).bit_length()


def _at_least(array: Array, size: int) -> Array:
    """Return the array, or a copy with room for `size` entries and as many again."""
    if array.size >= size:
        return array
    larger = np.empty(2 * size, array.dtype)
    larger[: array.size] = array
    return larger
