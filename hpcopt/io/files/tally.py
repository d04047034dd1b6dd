"""A tally counts the cells of a table that may mislead a model, and words the warnings."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

_MOST_NAMED = 5


@dataclass
class Tally:
    """This counts rows, and by column the blank numbers and the categories that are new."""

    rows: int = 0
    blanks: Counter[str] = field(default_factory=Counter)
    unseen: Counter[str] = field(default_factory=Counter)

    def __add__(self, other: Tally) -> Tally:
        return Tally(self.rows + other.rows, self.blanks + other.blanks, self.unseen + other.unseen)

    def warnings(self) -> Iterator[str]:
        if self.blanks:
            yield (
                f"blank numbers are read as 0, in {self._shares(self.blanks)}. --prepare would "
                "impute them."
            )
        if self.unseen:
            yield f"categories unseen in training add nothing, in {self._shares(self.unseen)}."

    def _shares(self, counts: Counter[str]) -> str:
        named = [
            f"{100 * count / self.rows:.3g}% of {name!r}"
            for name, count in counts.most_common(_MOST_NAMED)
        ]
        more = len(counts) - len(named)
        return ", ".join(named) + (f" and in {more:,} more columns" if more else "")
