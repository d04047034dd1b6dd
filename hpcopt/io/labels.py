"""This module spells, sorts and numbers labels. They are numbers if all are, and else words."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from hpcopt.errors import InputError

MAX_CLASSES = 100_000
MAX_LABEL_LENGTH = 1000
_WHOLE_NUMBER = re.compile(r"[+-]?\d{1,1000}", re.ASCII)
_LINE_OR_CELL_END = re.compile("[\t\n\v\f\r\x1c-\x1e\x85\u2028\u2029]")

Label = float | str


def spell(label: Label) -> str:
    """Return a label's one spelling: +1, 1.0 and 1.000000 are all `1`."""
    return label if isinstance(label, str) else repr(float(label) + 0.0).removesuffix(".0")


def is_too_long_for_a_double(word: str) -> bool:
    """Return whether this is a whole number that a double may round, such as a 64-bit id."""
    return bool(_WHOLE_NUMBER.fullmatch(word)) and abs(int(word)) > 1 << 53


def on_one_line(text: str) -> str:
    """Return a label or id for a line of output, with its tabs and line breaks escaped."""
    return _LINE_OR_CELL_END.sub(lambda found: repr(found[0])[1:-1], text)


def as_words(labels: np.ndarray) -> np.ndarray:
    """Return labels as str objects. A missing label is the empty word."""
    if labels.dtype == object:
        return labels
    numbers, places = np.unique(labels, return_inverse=True)
    words = ["" if np.isnan(number) else spell(number) for number in numbers]
    return np.array(words, object)[places]


def is_missing(labels: np.ndarray) -> np.ndarray:
    return labels == "" if labels.dtype == object else np.isnan(labels)


def labels_seen(blocks: Iterable[Any]) -> set[Label]:
    """Return the distinct labels of these blocks, stopping soon after the limit."""
    seen: set[Label] = set()
    for labels in (block.labels for block in blocks):
        if len(seen) <= MAX_CLASSES:
            seen.update((labels if labels.dtype == object else np.unique(labels)).tolist())
    return seen


def find_classes(shares: Iterable[set[Label]], source: str) -> list[Label]:
    """Return the distinct labels of all shares of the rows, sorted."""
    seen: set[Label] = set().union(*shares)
    if len(seen) > MAX_CLASSES:
        raise InputError(
            f"{source}: more than {MAX_CLASSES:,} different labels, the limit for classes. "
            "For regression, use --loss squared."
        )
    if not any(isinstance(label, str) for label in seen):
        return sorted(seen)
    words = sorted({spell(label) for label in seen})
    # Numbers that are words only to keep their digits, such as 007, still sort as numbers.
    are_whole = all(map(_WHOLE_NUMBER.fullmatch, words))
    if are_whole and any(spell(float(word)) != word for word in words):
        words.sort(key=int)
    return list(words)


def class_numbers(labels: np.ndarray, classes: Sequence[Label]) -> np.ndarray:
    """Return each label's place in `classes`, or -1."""
    if labels.dtype == object or isinstance(classes[0], str):
        places = {spell(label): place for place, label in enumerate(classes)}
        words = as_words(labels)
        for word in set(words) - set(places):  # The class 7 also goes by the name 007.
            is_whole = _WHOLE_NUMBER.fullmatch(word)
            places[word] = places.get(spell(float(word)), -1) if is_whole else -1
        return np.fromiter(map(places.__getitem__, words), np.intp, labels.size)
    if len(classes) == 2:  # Two comparisons are several times faster than a search.
        return (labels == classes[0]) + 2 * (labels == classes[1]) - 1
    known = np.array(classes)
    order = np.argsort(known)
    nearest = order[np.searchsorted(known[order], labels).clip(max=known.size - 1)]
    return np.where(known[nearest] == labels, nearest, -1)


def listed(labels: Sequence[Label], most: int = 6) -> str:
    """Return the first few labels, for a message."""
    return ", ".join(map(spell, labels[:most])) + (", ..." if len(labels) > most else "")
