"""This module defines ratings as readers give them, and the tables of users' and items' ids."""

from __future__ import annotations

import re
import unicodedata
import zlib
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import h5py
import numpy as np

from hpcopt.io import hdf5
from hpcopt.io.pieces import Pieces
from hpcopt.io.sampling import scrambled
from hpcopt.parallel.communicator import Communicator

Array = np.ndarray
_WHOLE_NUMBER = re.compile(r"0|-?[1-9]\d{0,18}", re.ASCII)
_INVISIBLE_ENDS = re.compile(r"^[\s\u200b\u2060\ufeff]+|[\s\u200b\u2060\ufeff]+$")


def id_text(given: Any) -> str:
    """Return an id's text, in which case and leading zeros count. Only 5.0 is the same as 5."""
    text = unicodedata.normalize("NFC", str(given).strip())
    if not text.isascii():
        text = _INVISIBLE_ENDS.sub("", text)
    if text.endswith("0") and "." in text and re.fullmatch(r"-?\d+\.0+", text):
        return text.partition(".")[0]
    return text


def places_in(places: dict[str, int], texts: Sequence[str]) -> Array:
    """Return the place of each id, or -1 for one that has none."""
    return np.fromiter((places.get(text, -1) for text in texts), np.int32, len(texts))


class Ids:
    """This is a table of distinct ids, in the order of their numbers if they all are numbers."""

    def __init__(self, texts: Sequence[str]) -> None:
        self.texts = texts

    @staticmethod
    def sorted(texts: Iterable[str]) -> Ids:
        ids = Ids(sorted(texts))
        return Ids([*map(str, np.sort(ids.array).tolist())]) if ids.array.dtype != object else ids

    def __len__(self) -> int:
        return len(self.texts)

    @cached_property
    def array(self) -> Array:
        """The ids as 64-bit numbers if they all are, and else as str objects."""
        if all(_WHOLE_NUMBER.fullmatch(text) and abs(int(text)) < 1 << 63 for text in self.texts):
            return np.array([*map(int, self.texts)], np.int64)
        return np.array(self.texts, object)

    def find(self, texts: Sequence[str]) -> Array:
        """Return the place of each id in the table, or -1 for one that is not there."""
        return places_in(self._places, texts)

    def pieces(self, comm: Communicator) -> Pieces:
        """Return all ranks' runs for a file: as numbers, or as words, padded if that pays."""
        if not comm.any(self.array.dtype == object):
            return Pieces.of_rows(self.array, comm)
        encoded = [text.encode() for text in self.texts]
        lengths = [*map(len, encoded)]
        counts, longest, totals = comm.each(len(lengths), max(lengths, default=1), sum(lengths))
        can_pad = hdf5.can_pad(counts.sum(), longest.max(), totals.sum())
        dtype = h5py.string_dtype(length=max(1, int(longest.max())) if can_pad else None)
        return Pieces.of_rows(np.array(encoded, dtype), comm)

    @staticmethod
    def load(file: h5py.File, name: str, places: Array) -> Ids:
        """Read the ids at some ascending places of a table."""
        texts = hdf5.words(file, name, places)
        if len(set(texts)) < len(texts):
            raise hdf5.Damaged(f"'{name}' has an id twice.")
        return Ids(texts)

    @cached_property
    def _places(self) -> dict[str, int]:
        return {text: place for place, text in enumerate(self.texts)}


class CodedIds(NamedTuple):
    """This is a column of ids, each given by its place in `texts`."""

    texts: Sequence[str]
    codes: Array

    @staticmethod
    def of(ids: Any) -> CodedIds:
        ids = np.asarray(ids)
        distinct, codes = np.unique(
            ids.astype(str) if ids.dtype == object else ids, return_inverse=True
        )
        return CodedIds([*map(id_text, distinct.tolist())], codes.astype(np.int32))

    @staticmethod
    def stack(parts: Sequence[CodedIds]) -> CodedIds:
        texts: list[str] = []
        codes = [np.empty(0, np.int32)]
        for part in parts:
            codes.append(part.codes + np.int32(len(texts)))
            texts += part.texts
        return CodedIds(texts, np.concatenate(codes))

    def counts(self) -> Counter[str]:
        """Return how often each id occurs."""
        counts: Counter[str] = Counter()
        numbers = np.bincount(self.codes, minlength=len(self.texts))
        for place in np.flatnonzero(numbers).tolist():
            counts[self.texts[place]] += int(numbers[place])
        return counts

    def places_in(self, ids: Ids) -> Array:
        return ids.find(self.texts)[self.codes]


class Pairs(NamedTuple):
    """This is a run of ratings, in the file's order. A rating is NaN where there is none."""

    users: CodedIds
    items: CodedIds
    ratings: Array

    @staticmethod
    def stack(runs: Sequence[Pairs]) -> Pairs:
        """Join any number of runs into one, whose texts may repeat."""
        users, items = (CodedIds.stack([run.side(side) for run in runs]) for side in range(2))
        return Pairs(users, items, np.concatenate([[], *(run.ratings for run in runs)]))

    def side(self, side: int) -> CodedIds:
        return self.items if side else self.users

    def take(self, rows: Any) -> Pairs:
        users, items = (CodedIds(side.texts, side.codes[rows]) for side in (self.users, self.items))
        return Pairs(users, items, self.ratings[rows])

    def split(self, share: float, seed: int) -> tuple[Pairs, Pairs]:
        """Return the pairs that are kept and those that are held out, which are about `share`.

        The draw depends on a pair's ids alone, so its repeats stay together.
        """
        users, items = (
            np.array([zlib.crc32(text.encode()) for text in side.texts], np.uint64)[side.codes]
            for side in (self.users, self.items)
        )
        is_held = scrambled(users << np.uint64(32) | items, seed) < share * 2.0**62
        return self.take(~is_held), self.take(is_held)
