"""A sharded factor model leaves each rank its own runs of the users and the items."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np

from hpcopt.backends.ratings import ITEMS, SIDES, USERS
from hpcopt.factors.lists.ranking import ItemSets
from hpcopt.factors.model import FactorModel
from hpcopt.io.ratings.pairs import Ids
from hpcopt.parallel.communicator import Communicator
from hpcopt.parallel.directory import Directory
from hpcopt.parallel.routes import Route

Array = np.ndarray


@dataclass(frozen=True, eq=False)
class Excerpt(FactorModel):
    """An excerpt has some of a model's users and items, and the whole model's averages."""

    averages: list[Array] = field(default_factory=list)
    origins: list[Array] = field(default_factory=list)  # each row's place in the whole model

    @cached_property
    def padded(self) -> list[Array]:
        return [np.vstack(pair) for pair in zip(self.tables, self.averages, strict=True)]


@dataclass(frozen=True, eq=False)
class ShardedFactors(FactorModel):
    """This is one rank's shard. It scores nothing itself, and all its methods are collective."""

    comm: Communicator = field(default_factory=Communicator)

    @staticmethod
    def of(own: FactorModel, comm: Communicator) -> FactorModel:
        """Return the model of which each rank has this part. One rank has the model itself."""
        return own if comm.size == 1 else ShardedFactors(**_fields_of(own), comm=comm)

    @cached_property
    def padded(self) -> list[Array]:
        raise AssertionError("a shard cannot score pairs")

    @cached_property
    def directories(self) -> list[Directory]:
        return [Directory(self.comm, ids.texts) for ids in self.ids]

    def for_ids(self, users: Iterable[str], items: Iterable[str]) -> Excerpt:
        ids, tables, origins = [], [], []
        for side, given in zip(SIDES, (users, items), strict=True):
            texts, directory = list(dict.fromkeys(given)), self.directories[side]
            places = directory.find(texts)
            known = np.argsort(places)[np.count_nonzero(places < 0) :]
            ids.append(Ids([texts[row] for row in known.tolist()]))
            origins.append(places[known])
            tables.append(Route(self.comm, places[known], directory.cuts).fetch(self.tables[side]))
        return self._excerpt(ids=ids, tables=tables, counts=[], origins=origins)

    def for_lists(self) -> Excerpt:
        """Return this rank's users with all the items' vectors, which ranking them needs."""
        return self._excerpt(
            tables=[self.tables[USERS], self._joined(self.tables[ITEMS])],
            counts=[self.counts[USERS], self.comm.concatenate(self.counts[ITEMS])],
        )

    def whole(self) -> FactorModel:
        """Return the whole model, on every rank."""
        comm, seen = self.comm, self.seen
        if seen is not None:
            offsets = np.append(0, np.cumsum(comm.concatenate(seen.stops - seen.starts)))
            seen = ItemSets.of_offsets(offsets, comm.concatenate(seen.items))
        joined: dict[str, Any] = {
            "ids": [Ids([t for run in comm.gather(ids.texts) for t in run]) for ids in self.ids],
            "tables": [self._joined(table) for table in self.tables],
            "counts": [comm.concatenate(counts) for counts in self.counts],
            "seen": seen,
        }
        return FactorModel(**_fields_of(self) | joined)

    def _joined(self, table: Array) -> Array:
        return self.comm.concatenate(table.ravel()).reshape(-1, self.problem.width)

    def _excerpt(self, **parts: Any) -> Excerpt:
        parts |= {"seen": None, "averages": self._averages}
        return Excerpt(**_fields_of(self) | parts)

    @cached_property
    def _averages(self) -> list[Array]:
        pairs = zip(self.tables, self.counts, strict=True)
        sums = [self.comm.sum(np.append(counts @ table, counts.sum())) for table, counts in pairs]
        return [total[:-1] / total[-1] for total in sums]


def _fields_of(model: FactorModel) -> dict[str, Any]:
    return {entry.name: getattr(model, entry.name) for entry in fields(FactorModel)}
