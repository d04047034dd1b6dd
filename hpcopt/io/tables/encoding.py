"""This module says how a table's columns become features. Stores and models remember it."""

from __future__ import annotations

import json
from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import h5py
import numpy as np

from hpcopt.errors import InputError
from hpcopt.io import hdf5
from hpcopt.io.labels import MAX_CLASSES
from hpcopt.io.words.keys import key, simple_key
from hpcopt.io.words.texts import Texts
from hpcopt.io.words.vocabulary import Vocabulary

Array = np.ndarray
MAX_CATEGORIES = 5_000_000
MAX_HASH_BITS = 31


@dataclass(eq=False)
class Encoding:
    """This maps columns to features, which count from 1: first the numbers, then the categories."""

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
    values: Vocabulary = field(default_factory=Vocabulary.of)  # by place in `categories`
    labels: list[str] = field(default_factory=list)  # the first spelling of each word
    decimal: str | None = None  # the first table's decimal mark, if it showed one
    # Format version 1 compared categories by `simple_key`, and its files must go on doing so.
    is_simple: bool = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "is_simple" not in state:
            state = _upgraded({f.name: state[f.name] for f in fields(self) if f.name in state})
        self.__dict__.update(state)

    @property
    def ids(self) -> range:
        slots = 1 << self.hash_bits if self.hash_bits and self.categories else len(self.values)
        return range(1, 1 + len(self.numbers) + slots)

    @property
    def is_one_hot(self) -> bool:
        return bool(self.categories) and not self.hash_bits

    def category_ids(self, keys: Texts, columns: Array) -> Array:
        """Return the feature of each category, or 0 for one that is empty or was never seen."""
        first = 1 + len(self.numbers)
        if self.hash_bits:
            slots = keys.digests(self._prefixes, columns) & np.uint64((1 << self.hash_bits) - 1)
            return np.where(keys.lengths > 0, first + slots.astype(np.uint32), 0).astype(np.uint32)
        numbers = self.values.find(keys, columns)
        return np.where(numbers >= 0, first + numbers, 0).astype(np.uint32)

    def learn_categories(self, keys: Texts, columns: Array, source: str) -> Array:
        """Return the feature of each category. New ones get the next features, in their order."""
        numbers = self.values.add(keys, columns)
        if len(self.values) > MAX_CATEGORIES:
            raise InputError(
                f"{source}: has more than {MAX_CATEGORIES:,} different categories, the limit for "
                "one-hot encoding. Hash them with --hash-bits 24, or --ignore columns of ids."
            )
        return (1 + len(self.numbers) + numbers).astype(np.uint32)

    def learn_labels(self, labels: Iterable[str], source: str) -> None:
        """Remember the spelling of each label that is new."""
        for label in labels:
            if key(label) not in self._spellings:
                self._spellings[key(label)] = label
                self.labels.append(label)
        if len(self.labels) > MAX_CLASSES:
            raise InputError(
                f"{source}: has more than {MAX_CLASSES:,} different labels, the limit."
            )

    def knows_label(self, label: str) -> bool:
        return key(label) in self._spellings

    def spelling(self, label: str) -> str:
        """Return a label as it was first spelled."""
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
        settings = {f.name: getattr(self, f.name) for f in fields(self) if f.name != "values"}
        hdf5.put(file, "encoding", np.frombuffer(json.dumps(settings).encode(), np.uint8))
        texts = self.values.texts
        hdf5.put(file, "category_text", texts.data)
        hdf5.put(file, "category_lengths", hdf5.narrowed(texts.lengths))
        hdf5.put(file, "category_columns", hdf5.narrowed(self.values.columns))

    @staticmethod
    def load(file: h5py.File) -> Encoding | None:
        """Read the encoding of a store or a model, if it has one."""
        if "encoding" not in file:
            return None
        settings = json.loads(hdf5.dataset(file, "encoding", "u", [None])[:].tobytes())
        if "values" in settings:
            found = Encoding(**_upgraded(settings))
        else:
            found = Encoding(**settings, values=_load_vocabulary(file))
        names = [found.label, *found.numbers, *found.categories, *found.labels, *found.missing]
        columns = found.values.columns
        if not (
            all(isinstance(name, str) for name in [*names, *found.columns])
            and {found.label, *found.numbers, *found.categories} <= set(found.columns)
            and ((columns >= 0) & (columns < len(found.categories))).all()
            and found.hash_bits in (None, *range(1, MAX_HASH_BITS + 1))
            and found.decimal in (None, ".", ",")
            and len(found.ids) >= int(file.attrs["features"])
        ):
            raise hdf5.Damaged("its table encoding contradicts itself.")
        return found

    @property
    def _prefixes(self) -> Texts:
        """What is hashed before each column's categories."""
        keys = map(simple_key if self.is_simple else key, self.categories)
        return Texts.of(f"{self.seed}\0{name}\0" for name in keys)

    @cached_property
    def _spellings(self) -> dict[str, str]:
        return {key(label): label for label in reversed(self.labels)}


def _upgraded(settings: dict[str, Any]) -> dict[str, Any]:
    """Return the fields of an encoding of format version 1, which listed its categories."""
    values = Vocabulary.of([(int(column), str(value)) for column, value in settings["values"]])
    return settings | {"values": values, "decimal": None, "is_simple": True}


def _load_vocabulary(file: h5py.File) -> Vocabulary:
    lengths = hdf5.dataset(file, "category_lengths", "u", [None])[:].astype(np.uint32)
    offsets = np.append(0, np.cumsum(lengths, dtype=np.int64))
    text = hdf5.dataset(file, "category_text", "u", [offsets[-1]])[:]
    return Vocabulary(text, offsets, hdf5.dataset(file, "category_columns", "u", [lengths.size])[:])
