"""A directory finds texts in a table of which each rank holds only a run."""

from __future__ import annotations

import zlib
from collections.abc import Sequence

import numpy as np

from hpcopt.parallel.communicator import Communicator

Array = np.ndarray


class Directory:
    """Each text's place is kept by the rank that its hash names, so the table needs no order."""

    def __init__(self, comm: Communicator, own: Sequence[str]) -> None:
        self.comm = comm
        self.cuts = np.append(0, np.cumsum(comm.each(len(own))[0]))  # between the ranks' runs
        entries = [
            {own[row]: int(self.cuts[comm.rank]) + row for row in rows}
            for rows in self._by_keeper(own)
        ]
        self._places = {
            text: place for some in comm.deal_objects(entries) for text, place in some.items()
        }

    def has_repeats(self) -> bool:
        return self.comm.total(len(self._places))[0] < self.cuts[-1]

    def find(self, texts: Sequence[str]) -> Array:
        """Return each text's place in the whole table, or -1 for one that is not there."""
        by_keeper = self._by_keeper(texts)
        asked = self.comm.deal_objects([[texts[row] for row in rows] for rows in by_keeper])
        answers = [
            np.array([self._places.get(text, -1) for text in some], np.int32) for some in asked
        ]
        places = np.empty(len(texts), np.int32)
        for rows, found in zip(by_keeper, self.comm.deal(answers), strict=True):
            places[rows] = found
        return places

    def _by_keeper(self, texts: Sequence[str]) -> list[list[int]]:
        rows: list[list[int]] = [[] for _ in range(self.comm.size)]
        for row, text in enumerate(texts):
            rows[zlib.crc32(text.encode(errors="replace")) % self.comm.size].append(row)
        return rows
