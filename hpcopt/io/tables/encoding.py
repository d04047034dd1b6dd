"""How a table's columns become features. Stores and models remember it."""

from __future__ import annotations

import hashlib
import json
import re
from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from functools import cached_property

import h5py
import numpy as np

from hpcopt.io import hdf5

MAX_CATEGORIES = 5_000_000
MAX_HASH_BITS = 31


def key(text: str) -> str:
    """Letter case and spacing make no other name or category, and nor does 5.0 for 5."""
    text = " ".join(text.split()).casefold()
    return (
        text[: text.index(".")] if text.endswith("0") and re.fullmatch(r"-?\d+\.0+", text) else text
    )


@dataclass(eq=False)
class Encoding:
    """Features count from 1: first the numeric columns, then the categories."""

    columns: list[str]  # all of the first table's, in its order
    has_header: bool
    label: str
    weight: str | None
    numbers: list[str]
    categories: list[str]
    hash_bits: int | None = None  # None for one-hot encoding
    seed: int = 0
    log_counts: bool = False
    missing: list[str] = field(default_factory=list)
    values: list[tuple[int, str]] = field(default_factory=list)  # (place in `categories`, value)
    labels: list[str] = field(default_factory=list)  # the first spelling of each word

    @property
    def ids(self) -> range:
        slots = 1 << self.hash_bits if self.hash_bits and self.categories else len(self.values)
        return range(1, 1 + len(self.numbers) + slots)

    def category_ids(self, column: int, values: list[str]) -> list[int]:
        """The feature for each value of a column; 0 for one that is empty or was never seen."""
        if not self.hash_bits:
            return [self._value_ids.get((column, value), 0) for value in values]
        prefix = f"{self.seed}\0{key(self.categories[column])}\0"
        first, mask = 1 + len(self.numbers), (1 << self.hash_bits) - 1
        digests = (hashlib.blake2b((prefix + v).encode(), digest_size=8).digest() for v in values)
        return [
            first + (int.from_bytes(digest, "little") & mask) if value else 0
            for value, digest in zip(values, digests, strict=True)
        ]

    def is_new(self, column: int, value: str) -> bool:
        return bool(value) and not self.hash_bits and (column, value) not in self._value_ids

    def learn(self, values: Iterable[tuple[int, str]], labels: Iterable[str]) -> None:
        for value in values:
            if value not in self._value_ids:
                self.values.append(value)
                self._value_ids[value] = len(self.numbers) + len(self.values)
        for label in labels:
            if key(label) not in self._spellings:
                self.labels.append(label)
                self._spellings[key(label)] = label

    def spelling(self, label: str) -> str:
        return self._spellings.get(key(label), label)

    def name_of(self, feature: int) -> str:
        place = feature - 1 - len(self.numbers)
        if place < 0:
            return self.numbers[place]
        if self.hash_bits:
            return f"hashed category {place}"
        column, value = self.values[place]
        return f"{self.categories[column]}={value}"

    def gives_the_features_of(self, other: Encoding) -> bool:
        def features(e: Encoding) -> tuple[object, ...]:
            names = [key(name) for name in e.numbers], [key(name) for name in e.categories]
            return names, e.hash_bits, e.hash_bits and e.seed, e.log_counts, e.values

        return features(self) == features(other)

    def save(self, file: h5py.File) -> None:
        text = json.dumps({f.name: getattr(self, f.name) for f in fields(self)})
        hdf5.put(file, "encoding", np.frombuffer(text.encode(), np.uint8))

    @staticmethod
    def load(file: h5py.File) -> Encoding | None:
        if "encoding" not in file:
            return None
        found = Encoding(**json.loads(hdf5.dataset(file, "encoding", "u", [None])[:].tobytes()))
        found.values = [(int(column), str(value)) for column, value in found.values]
        names = [found.label, *found.numbers, *found.categories, *found.labels, *found.missing]
        if not (
            all(isinstance(name, str) for name in [*names, *found.columns])
            and {found.label, *found.numbers, *found.categories} <= set(found.columns)
            and all(0 <= column < len(found.categories) for column, _ in found.values)
            and found.hash_bits in (None, *range(1, MAX_HASH_BITS + 1))
            and len(found.ids) >= int(file.attrs["features"])
        ):
            raise hdf5.Damaged("its table encoding contradicts itself.")
        return found

    @cached_property
    def _value_ids(self) -> dict[tuple[int, str], int]:
        return {value: number for number, value in enumerate(self.values, len(self.numbers) + 1)}

    @cached_property
    def _spellings(self) -> dict[str, str]:
        return {key(label): label for label in self.labels}
