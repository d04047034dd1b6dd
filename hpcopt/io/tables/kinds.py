"""This module judges from its first cells what kind of thing a column holds."""

from __future__ import annotations

import re
from collections.abc import Sequence
from enum import Enum
from itertools import pairwise

from hpcopt.io.tables.cells import MARKERS, holds_numbers
from hpcopt.io.tables.derived.dates import look_like_dates, order_of
from hpcopt.io.words.keys import key

_FEWEST_CELLS = 20  # from which "all different" means something
_ID_NAME = re.compile(r"(^|[\W_])(id|uuid|guid|key|index|idx|no|nr|row)$|^unnamed: 0$")


class Kind(Enum):
    """A column's kind decides which features it becomes."""

    NUMBER = "numbers"
    CATEGORY = "categories"
    TEXT = "free text"
    DATE = "dates"
    IDENTIFIER = "identifiers"


def kind_of(name: str, cells: Sequence[str], is_typed_number: bool) -> Kind:
    """Return the kind that a careful reader would see. The cells are those that are not empty."""
    cells = [cell for cell in cells if cell.casefold() not in MARKERS]
    distinct = len(set(cells))
    are_all_distinct = distinct == len(cells) >= _FEWEST_CELLS
    if is_typed_number or holds_numbers(cells):
        return Kind.IDENTIFIER if are_all_distinct and _numbers_rows(name, cells) else Kind.NUMBER
    if look_like_dates(cells) and order_of(cells):
        return Kind.DATE
    words = sum(len(cell.split()) for cell in cells) / max(1, len(cells))
    is_varied = distinct >= max(_FEWEST_CELLS, len(cells) / 2)
    if (words >= 2 and is_varied) or (words >= 6 and distinct >= _FEWEST_CELLS):
        return Kind.TEXT
    return Kind.IDENTIFIER if are_all_distinct else Kind.CATEGORY


def are_nearly_all_distinct(cells: Sequence[str]) -> bool:
    return len(cells) >= _FEWEST_CELLS and len(set(cells)) >= 0.8 * len(cells)


def _numbers_rows(name: str, cells: Sequence[str]) -> bool:
    """Return whether different numbers are whole, and either count up or have an id's name."""
    if not all(cell.isdecimal() for cell in cells):
        return False
    has_id_name = _ID_NAME.search(key(re.sub(r"(?<=[a-z])(?=I[dD]$)", " ", name)))
    numbers = [*map(int, cells)]
    counts_up = numbers[0] <= 1 and all(b == a + 1 for a, b in pairwise(numbers))
    return bool(has_id_name or counts_up)
