"""This module says how a table's columns become features. Stores and models remember it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np

from hpcopt.errors import InputError
from hpcopt.io.labels import MAX_CLASSES
from hpcopt.io.tables.preparation import Preparation
from hpcopt.io.words.keys import key, simple_key
from hpcopt.io.words.texts import Texts
from hpcopt.io.words.vocabulary import Vocabulary
from hpcopt.parallel.communicator import Communicator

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

    # `numbers` and `categories` end with derived columns. Each has a kind and its sources here.
    derived: dict[str, list[str]] = field(default_factory=dict)
    dates: dict[str, str] = field(default_factory=dict)  # with their order, such as ymd
    ngrams: int = 1
    has_all_pairs: bool = False  # of the hashed categories
    is_prepared: bool = False
    as_is: list[str] = field(default_factory=list)  # numbers that a preparation leaves alone
    identifiers: list[str] = field(default_factory=list)  # that were left out
    min_count: int = 0  # A preparation pools categories with fewer rows.
    preparation: Preparation | None = None  # once it has been learned

    is_sharded = False  # See `ShardedEncoding`.
    comm = Communicator()  # the ranks over which the categories and the preparation are spread

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "is_simple" not in state:
            own = {f.name: state[f.name] for f in fields(self) if f.name in state}
            state = vars(Encoding(**upgraded(own)))
        self.__dict__.update(state)

    @property
    def ids(self) -> range:
        slots = self.n_categories
        if self.hash_bits and self.categories:  # Each column of text has slots of its own.
            slots = (1 + len(self.texts)) << self.hash_bits
        return range(1, 1 + len(self.numbers) + slots)

    @property
    def n_categories(self) -> int:
        return len(self.values)

    @property
    def texts(self) -> list[str]:
        """The columns of free text."""
        return [name for name, (kind, *_) in self.derived.items() if kind == "words"]

    def plain(self, names: list[str]) -> list[str]:
        """Return those of `numbers` or of `categories` that are columns of the table itself."""
        return [name for name in names if name not in self.derived]

    @property
    def sources(self) -> list[str]:
        """The columns that a table needs to be scored."""
        return [*self.plain(self.numbers), *self.plain(self.categories), *self.dates, *self.texts]

    @property
    def needs_preparation(self) -> bool:
        return self.preparation is None and bool(self.is_prepared or self.texts)

    def text_numbers(self, columns: Array) -> Array:
        """Return the number in `texts`, from 1, of each place in `categories`, or else 0."""
        numbers = {name: number for number, name in enumerate(self.texts, 1)}
        return np.array([numbers.get(name, 0) for name in self.categories], np.uint32)[columns]

    @property
    def is_one_hot(self) -> bool:
        return bool(self.categories) and not self.hash_bits

    def category_ids(self, keys: Texts, columns: Array) -> Array:
        """Return the feature of each category, or 0 for one that is empty or was never seen."""
        first = 1 + len(self.numbers)
        if self.hash_bits:
            slots = keys.digests(self._prefixes, columns) & np.uint64((1 << self.hash_bits) - 1)
            if self.texts:
                slots += self.text_numbers(columns) << np.uint32(self.hash_bits)
            return np.where(keys.lengths > 0, first + slots.astype(np.uint32), 0).astype(np.uint32)
        numbers = self.values.find(keys, columns)
        return np.where(numbers >= 0, first + numbers, 0).astype(np.uint32)

    def learn_categories(self, keys: Texts, columns: Array, source: str) -> Array:
        """Return the feature of each category. New ones get the next features, in their order."""
        numbers = self.values.add(keys, columns)
        require_few_categories(len(self.values), source)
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

    def known_spelling(self, label: str) -> str:
        """Return the training label that differs from this one by a final dot at most."""
        bare = key(label).removesuffix(".").rstrip()
        forms = key(label), bare, f"{bare}."
        return next((self._spellings[form] for form in forms if form in self._spellings), label)

    def name_of(self, feature: int) -> str:
        place = feature - 1 - len(self.numbers)
        if place < 0:
            return self.numbers[place]
        if self.hash_bits:
            text, slot = divmod(place, 1 << self.hash_bits)
            return (
                f"hashed word {slot} of {self.texts[text - 1]}"
                if text
                else f"hashed category {slot}"
            )
        column, value = self.category(place)
        if feature in self.pools:
            value = f"(one of {self.pools[feature]:,} rare)"
        return f"{self.categories[column]}={value}"

    def category(self, number: int) -> tuple[int, str]:
        """Return a category's place in `categories`, and its text."""
        return self.values[number]

    def columns_of(self, numbers: Array) -> Array:
        """Return each of these categories' place in `categories`."""
        return self.values.columns[numbers]

    @property
    def pools(self) -> dict[int, int]:
        """The features that stand for several rare categories, with how many each does."""
        return self._pools

    def count_pools(self) -> dict[int, int]:
        """Count the `pools`."""
        shares = self.comm.gather(self.preparation.joiners() if self.preparation else Counter())
        return {feature: 1 + count for feature, count in sum(shares, Counter()).items()}

    def preparation_for(self, features: Array) -> Preparation | None:
        """Return a preparation that knows at least these features, if there is any."""
        return self.preparation

    def with_names(self, features: Array) -> Encoding:
        """Return an encoding that can name at least these features. All ranks give the same."""
        return self

    def on(self, comm: Communicator) -> Encoding:
        """Return the encoding for these ranks, each of which has read its share of it."""
        return self

    def whole(self) -> Encoding:
        """Return the encoding with all its categories and all its preparation."""
        return self

    def gives_the_features_of(self, other: Encoding) -> bool:
        def features(e: Encoding) -> tuple[object, ...]:
            names = [key(name) for name in e.numbers], [key(name) for name in e.categories]
            derived = [*e.dates.values()], len(e.texts), e.ngrams, e.has_all_pairs
            return names, derived, e.hash_bits, e.hash_bits and e.seed, e.log_counts, e.values

        return features(self) == features(other)

    @property
    def _prefixes(self) -> Texts:
        """What is hashed before each column's categories."""
        keys = map(simple_key if self.is_simple else key, self.categories)
        return Texts.of(f"{self.seed}\0{name}\0" for name in keys)

    @cached_property
    def _pools(self) -> dict[int, int]:
        return self.count_pools()

    @cached_property
    def _spellings(self) -> dict[str, str]:
        return {key(label): label for label in reversed(self.labels)}


def require_few_categories(count: int, source: str) -> None:
    if count > MAX_CATEGORIES:
        raise InputError(
            f"{source}: has more than {MAX_CATEGORIES:,} different categories, the limit for "
            "one-hot encoding. Hash them with --hash-bits 24, or --ignore columns of ids."
        )


def upgraded(settings: dict[str, Any]) -> dict[str, Any]:
    """Return the fields of an encoding of format version 1, which listed its categories."""
    values = Vocabulary.of([(int(column), str(value)) for column, value in settings["values"]])
    return settings | {"values": values, "decimal": None, "is_simple": True}
