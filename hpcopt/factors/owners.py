"""The owners of lists are the users, or items, that the ranks make lists for, round by round."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcopt.backends.ratings import Triples, grouped
from hpcopt.factors.model import FactorModel
from hpcopt.io.ratings.pairs import Ids
from hpcopt.parallel.communicator import Communicator
from hpcopt.parallel.routes import Route

Array = np.ndarray


class Owners(NamedTuple):
    """These are the owners that are named, or else all the model's. Each has a row."""

    model: FactorModel
    side: int
    size: int
    named: Ids | None = None
    named_places: Array = np.empty(0, np.int32)  # in the model, or -1
    named_ids: Array = np.empty(0)

    @staticmethod
    def of(model: FactorModel, side: int, given: list[str] | None) -> Owners:
        if not given:
            return Owners(model, side, model.size(side))
        named = Ids(list(dict.fromkeys(given)))
        places, ids = model.find(side, named.texts), model.typed_ids(side, named)
        return Owners(model, side, len(named), named, places, ids)

    def places(self, rows: Array) -> Array:
        return self.named_places[rows] if self.named else rows

    def ids(self, rows: Array) -> Array:
        return self.named_ids[rows] if self.named else self.model.ids_at(self.side, rows)

    def rows_of(self, texts: Sequence[str]) -> Array:
        return self.named.find(texts) if self.named else self.model.find(self.side, texts)


class Rated:
    """These are the ratings of some owners, of whom each rank holds a run."""

    def __init__(self, triples: Triples, n_owners: int, comm: Communicator) -> None:
        """`triples` are the owners' rows, the items and the ratings that this rank has read."""
        self.comm, self.cuts = comm, n_owners * np.arange(comm.size + 1) // comm.size
        holders = np.searchsorted(self.cuts[1:], triples[0], "right").astype(np.int32)
        order, offsets = grouped(holders, comm.size)
        pattern = comm.pattern(np.diff(offsets))
        rows, items, ratings = (comm.exchange(pattern, column[order]) for column in triples)
        start, stop = self.cuts[comm.rank : comm.rank + 2].tolist()
        order, self.offsets = grouped(rows - np.int32(start), stop - start)
        self.columns = [items[order], ratings[order]]
        self.count = int(comm.total(rows.size)[0])

    def of_rows(self, rows: Array) -> Triples:
        """Return the ratings of some ascending rows, which they number by their order."""
        route = Route(self.comm, rows, self.cuts)
        offsets, (items, ratings) = route.fetch_runs(
            self.offsets[:-1], self.offsets[1:], self.columns
        )
        return np.repeat(np.arange(rows.size, dtype=np.int32), np.diff(offsets)), items, ratings

    def has_any(self, count: int) -> Array:
        """Return whether each of the first `count` owners has a rating."""
        return Route(self.comm, np.arange(count), self.cuts).fetch(np.diff(self.offsets)) > 0
