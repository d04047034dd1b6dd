"""This module holds many texts as Arrow does: their UTF-8 end to end, and where each starts."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hpcopt.io.words import blake2_kernels, kernels

Array = np.ndarray
SPARE_BYTES = 8  # Kernels write whole words, so they need this much room past the last text.


class Texts:
    """These are texts. Text k is the bytes of `data` from `offsets[k]` up to `offsets[k + 1]`."""

    def __init__(self, data: Array, offsets: Array) -> None:
        # Numba would compile each kernel again for arrays that differ in being writable.
        self.data, self.offsets = data.view(), offsets.astype(np.int64, copy=False).view()
        self.data.flags.writeable = self.offsets.flags.writeable = False

    @staticmethod
    def of(words: Iterable[str]) -> Texts:
        encoded = [word.encode(errors="replace") for word in words]
        offsets = np.cumsum([0, *map(len, encoded)])
        return Texts(np.frombuffer(b"".join(encoded), np.uint8), offsets)

    @staticmethod
    def stack(parts: Sequence[Texts]) -> Texts:
        """Return the texts of all parts, one part after another."""
        data = np.concatenate([part.data[part.offsets[0] : part.offsets[-1]] for part in parts])
        return Texts(data, np.cumsum(np.concatenate([[0], *(part.lengths for part in parts)])))

    def __len__(self) -> int:
        return self.offsets.size - 1

    def __getitem__(self, place: int) -> str:
        start, stop = self.offsets[place : place + 2]
        return self.data[start:stop].tobytes().decode(errors="replace")

    def tolist(self) -> list[str]:
        raw = self.data[: self.offsets[-1]].tobytes()
        spans = pairwise(self.offsets.tolist())
        return [raw[start:stop].decode(errors="replace") for start, stop in spans]

    @property
    def lengths(self) -> Array:
        return np.diff(self.offsets)

    def take(self, places: Array) -> Texts:
        """Return a copy of the texts at these places, in that order."""
        places = places.astype(np.int64, copy=False)
        size = (self.offsets[1:][places] - self.offsets[places]).sum()
        data, offsets = np.empty(size + SPARE_BYTES, np.uint8), np.empty(places.size + 1, np.int64)
        kernels.take(self.data, self.offsets, places, data, offsets)
        return Texts(data, offsets)

    def replaced(self, places: Array, others: Texts) -> Texts:
        """Return the texts with `others` at these places."""
        both = Texts.stack([self, others])
        chosen = np.arange(len(self))
        chosen[places] = len(self) + np.arange(places.size)
        return both.take(chosen)

    def distinct(self, columns: int = 1) -> Distinct:
        """Find the distinct texts of each of some equally long columns, which lie end to end."""
        places = np.empty((columns, len(self) // columns), np.int32)
        firsts = np.empty(len(self), np.int64)
        firsts = firsts[: kernels.find_distinct(self.data, self.offsets, places, firsts)]
        in_columns, first_rows = np.divmod(firsts, max(1, places.shape[1]))
        return Distinct(self.take(firsts), in_columns.astype(np.int32), first_rows, places)

    def digests(self, prefixes: Texts, columns: Array) -> Array:
        """Return the 8-byte BLAKE2b digest of each text behind the prefix of its column."""
        out = np.empty(len(self), np.uint64)
        blake2_kernels.digests(
            prefixes.data, prefixes.offsets, columns, self.data, self.offsets, out
        )
        return out


class Distinct(NamedTuple):
    """These are the distinct texts of some columns, by column and then by first appearance."""

    texts: Texts
    columns: Array  # of each text
    first_rows: Array  # of each text
    places: Array  # of each cell's text; columns by rows
