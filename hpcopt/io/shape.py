"""This module describes how large a data set is."""

from __future__ import annotations

from dataclasses import dataclass

from hpcopt.errors import InputError
from hpcopt.io.rows import Rows


@dataclass(frozen=True)
class Shape:
    """These are the rows, non-zeros and feature ids of some data. Shapes add as rows stack."""

    rows: int = 0
    nonzeros: int = 0
    ids: range = range(0)

    @staticmethod
    def of(block: Rows) -> Shape:
        return Shape(len(block), block.nonzeros, block.ids)

    def __add__(self, other: Shape) -> Shape:
        a, b = self.ids or other.ids, other.ids or self.ids
        ids = range(min(a.start, b.start), max(a.stop, b.stop))
        return Shape(self.rows + other.rows, self.nonzeros + other.nonzeros, ids)

    def __str__(self) -> str:
        return f"{self.rows:,} rows, {self.features:,} features, {self.nonzeros:,} non-zeros"

    @property
    def index_base(self) -> int:
        """Features count from 1, unless index 0 occurs anywhere."""
        return 0 if 0 in self.ids else 1

    @property
    def features(self) -> int:
        return self.ids.stop - self.index_base if self.ids else 0

    def require_rows(self, source: str) -> None:
        if self.rows == 0:
            raise InputError(f"{source}: has no rows.")
