"""This module holds what a command tells the readers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum


class LabelRule(Enum):
    """This says what a row's label must be."""

    REQUIRED = "any label"
    NUMBER = "a number, for regression"
    OPTIONAL = "any label or none, for prediction"


@dataclass(frozen=True)
class ReadOptions:
    """These say how to read files. None means "detect it". Columns are names or numbers from 1."""

    rule: LabelRule = LabelRule.REQUIRED
    format: str = "auto"

    # What a table's columns are for.
    label: str | None = None
    weight: str | None = None
    ignore: Sequence[str] = ()
    categorical: Sequence[str] = ()
    hash_bits: int | None = None
    seed: int = 0
    missing: Sequence[str] = ()
    not_missing: Sequence[str] = ()
    keep: Sequence[str] = ()  # columns that travel beside the rows, as they are

    # Which features are derived from them.
    prepare: bool = False
    numeric: Sequence[str] = ()
    as_is: Sequence[str] = ()
    text: Sequence[str] = ()
    date: Sequence[str] = ()
    interact: Sequence[str] = ()
    ngrams: int | None = None
    min_count: int | None = None

    user_column: str | None = None
    item_column: str | None = None
    rating_column: str | None = None

    # How a table was saved.
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    quotes: str | None = None  # double, backslash or none
    skip_lines: int | None = None
    total_row: bool | None = None

    # What is known of a table from a model or an earlier file. The readers fill these in.
    column_names: Sequence[str] = ()
    is_click_log: bool = False

    @property
    def names_columns(self) -> bool:
        roles = self.label, self.weight, self.ignore, self.categorical, self.hash_bits
        return any([*roles, self.numeric, self.as_is, self.text, self.date, self.interact])
