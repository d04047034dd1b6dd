"""What a command tells the readers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum


class LabelRule(Enum):
    REQUIRED = "any label"
    NUMBER = "a number, for regression"
    OPTIONAL = "any label or none, for prediction"


@dataclass(frozen=True)
class ReadOptions:
    """None means "detect it". Columns are given by name, or by number from 1."""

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

    user_column: str | None = None
    item_column: str | None = None
    rating_column: str | None = None
    # How a table was saved.
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    skip_lines: int | None = None

    @property
    def names_columns(self) -> bool:
        return any([self.label, self.weight, self.ignore, self.categorical, self.hash_bits])
