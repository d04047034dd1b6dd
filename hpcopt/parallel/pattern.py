"""A pattern says how many rows each rank sends to each other in an exchange.

It is agreed once, and then serves any number of exchanges in either direction.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

Array = np.ndarray


class Runs(NamedTuple):
    """These are the rows of one rank's buffer that belong to each rank."""

    counts: Array
    starts: Array
    size: int  # of the buffer, which may have rows that belong to no rank

    @staticmethod
    def of(counts: Array) -> Runs:
        """Return runs that follow each other, in the order of the ranks."""
        return Runs(counts, np.cumsum(counts) - counts, int(counts.sum()))

    def of_rank(self, rank: int) -> slice:
        return slice(int(self.starts[rank]), int(self.starts[rank] + self.counts[rank]))

    def filled(self) -> Iterator[tuple[int, slice]]:
        """Yield each rank that has any rows, with those rows."""
        return ((rank, self.of_rank(rank)) for rank in np.flatnonzero(self.counts).tolist())

    def without(self, rank: int) -> Runs:
        """Return the same buffer, with a gap in the place of one rank's rows."""
        return self._replace(counts=np.where(np.arange(self.counts.size) == rank, 0, self.counts))

    def widened(self, width: int) -> Runs:
        return Runs(self.counts * width, self.starts * width, self.size * width)


class Pattern(NamedTuple):
    """This is one rank's view of a pattern. `Communicator.pattern` makes it."""

    sent: Runs
    received: Runs
    longest: int  # No rank's buffer has more rows.
    is_sparse: bool  # whether most pairs of ranks have nothing for each other

    def reversed(self) -> Pattern:
        """Return the pattern that answers each row, to the place that it came from."""
        return self._replace(sent=self.received, received=self.sent)

    def widened(self, width: int) -> Pattern:
        """Return the pattern with `width` neighbouring rows in the place of each."""
        sent, received = self.sent.widened(width), self.received.widened(width)
        return Pattern(sent, received, self.longest * width, self.is_sparse)
