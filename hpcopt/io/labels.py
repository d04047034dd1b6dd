"""Labels: numbers where they all are, words otherwise."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from hpcopt.errors import InputError

MAX_CLASSES = 100_000

Label = float | str


def spell(label: Label) -> str:
    """One spelling for each label: +1, 1.0 and 1.000000 are all `1`."""
    return label if isinstance(label, str) else repr(float(label) + 0.0).removesuffix(".0")


def as_words(labels: np.ndarray) -> np.ndarray:
    """Labels as str objects; a missing label is the empty word."""
    if labels.dtype == object:
        return labels
    numbers, places = np.unique(labels, return_inverse=True)
    words = ["" if np.isnan(number) else spell(number) for number in numbers]
    return np.array(words, object)[places]


def is_missing(labels: np.ndarray) -> np.ndarray:
    return labels == "" if labels.dtype == object else np.isnan(labels)


def labels_seen(blocks: Iterable[Any]) -> set[Label]:
    seen: set[Label] = set()
    for labels in (block.labels for block in blocks):
        if len(seen) <= MAX_CLASSES:
            seen.update((labels if labels.dtype == object else np.unique(labels)).tolist())
    return seen


def find_classes(shares: Iterable[set[Label]], source: str) -> list[Label]:
    """The distinct labels of all shares of the rows, sorted."""
    seen: set[Label] = set().union(*shares)
    if len(seen) > MAX_CLASSES:
        raise InputError(
            f"{source}: more than {MAX_CLASSES:,} different labels, the limit for classes. "
            "For regression, use --loss squared."
        )
    if any(isinstance(label, str) for label in seen):
        return sorted({spell(label) for label in seen})
    return sorted(seen)


def class_numbers(labels: np.ndarray, classes: Sequence[Label]) -> np.ndarray:
    """Each label's place in `classes`, or -1."""
    if labels.dtype == object or isinstance(classes[0], str):
        places = {spell(label): place for place, label in enumerate(classes)}
        return np.fromiter(
            (places.get(word, -1) for word in as_words(labels)), np.intp, labels.size
        )
    known = np.array(classes)
    order = np.argsort(known)
    nearest = order[np.searchsorted(known[order], labels).clip(max=known.size - 1)]
    return np.where(known[nearest] == labels, nearest, -1)


def listed(labels: Sequence[Label], most: int = 6) -> str:
    return ", ".join(map(spell, labels[:most])) + (", ..." if len(labels) > most else "")
