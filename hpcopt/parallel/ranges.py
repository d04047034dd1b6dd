"""A table that is too long for one rank is held in ranges of its ids, one range for each rank.

That is the order of a file, so such a table is written and read in pieces. A lookup carries its
rows to and from the ranks that work with them.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hpcopt.parallel.communicator import Communicator

Array = np.ndarray
_BEYOND_ANY_ID = 1 << 32


class Ranges:
    """Each rank holds some feature ids in ascending order, all below those of the next rank."""

    def __init__(self, comm: Communicator, ids: Array) -> None:
        self.comm, self.ids = comm, ids
        counts, firsts = comm.each(ids.size, int(ids[0]) if ids.size else _BEYOND_ANY_ID)
        self.start, self.total = int(counts[: comm.rank].sum()), int(counts.sum())
        self.bounds = np.minimum.accumulate(firsts[:0:-1])[::-1]  # between neighbouring ranks

    @staticmethod
    def of(comm: Communicator, ids: Array) -> Ranges:
        """Deal out the ids that any rank has, in ranges of about equal length."""
        ordered = np.sort(ids)
        arrived = np.sort(comm.exchange(comm.by_range(ordered), ordered))
        return Ranges(comm, np.append(arrived[:1], arrived[1:][arrived[1:] != arrived[:-1]]))

    def on_root(self, own: Array) -> Iterator[tuple[slice, Array]]:
        """Yield each rank's rows in turn, with their place in the table, on the root alone."""
        return self.comm.in_rank_order((slice(self.start, self.start + len(own)), own))


class Lookup:
    """A lookup joins the ids that a rank wants, in any order, to their rows in the ranges."""

    def __init__(self, ranges: Ranges, wanted: Array) -> None:
        self.ranges, self.comm = ranges, ranges.comm
        self._order = np.argsort(wanted).astype(np.uint32)
        ordered = wanted[self._order]
        cuts = np.searchsorted(ordered, ranges.bounds)
        self._to_holders = self.comm.pattern(np.diff(cuts, prepend=0, append=wanted.size))
        asked = self.comm.exchange(self._to_holders, ordered)
        places = np.searchsorted(ranges.ids, asked)
        is_held = np.append(ranges.ids, _BEYOND_ANY_ID)[places] == asked
        self._places = np.where(is_held, places, ranges.ids.size).astype(np.uint32)

    def fetch(self, own: Array, missing: float = 0) -> Array:
        """Return the row of each wanted id, given this range's rows. Others are `missing`."""
        padded = np.concatenate([own, np.full((1, *own.shape[1:]), missing, own.dtype)])
        answers = self.comm.exchange(self._to_holders.reversed(), padded.take(self._places, axis=0))
        rows = np.empty_like(answers)
        rows[self._order] = answers
        return rows

    def put(self, rows: Array) -> Array:
        """Return this range's rows, given a row for each wanted id. An id's copies must agree."""
        own = self._blank(rows)
        own[self._places] = self._sent(rows)
        return own[:-1]

    def add(self, values: Array) -> Array:
        """Return, for each id of this range, the sum of the values that the ranks have for it."""
        own = self._blank(values)
        np.add.at(own, self._places, self._sent(values))
        return own[:-1]

    def largest(self, values: Array) -> Array:
        """Return, for each id of this range, the largest value that any rank has for it."""
        own = self._blank(values) - np.inf
        np.maximum.at(own, self._places, self._sent(values))
        return own[:-1]

    def _blank(self, rows: Array) -> Array:
        return np.zeros((self.ranges.ids.size + 1, *rows.shape[1:]), rows.dtype)

    def _sent(self, rows: Array) -> Array:
        return self.comm.exchange(self._to_holders, rows.take(self._order, axis=0))
