"""A sharded factor model leaves each rank its own runs of the users and the items."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np

from hpcopt.backends.ratings import SIDES, USERS
from hpcopt.factors.files import FACTOR_MODEL, read_factors, sizes_in
from hpcopt.factors.lists.ranking import ItemSets, Ranker
from hpcopt.factors.model import FactorModel
from hpcopt.io import hdf5
from hpcopt.io.ratings.pairs import Ids
from hpcopt.parallel.communicator import Communicator
from hpcopt.parallel.directory import Directory
from hpcopt.parallel.routes import Route
from hpcopt.parallel.shares import Share, is_wide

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
    is_sharded = True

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
        parts: dict[str, Any] = {"ids": ids, "tables": tables, "counts": [], "seen": None}
        return Excerpt(**_fields_of(self) | parts, averages=self._averages, origins=origins)

    def own_rows(self, side: int) -> slice:
        return slice(*self._cuts[side][self.comm.rank : self.comm.rank + 2].tolist())

    def size(self, side: int) -> int:
        return int(self._cuts[side][-1])

    def find(self, side: int, texts: Sequence[str]) -> Array:
        return self.directories[side].find(texts)

    def ids_at(self, side: int, places: Array) -> Array:
        needed, order = np.unique(places, return_inverse=True)
        route, own = Route(self.comm, needed, self._cuts[side]), self._typed_ids[side]
        return (route.fetch_objects if own.dtype == object else route.fetch)(own)[order]

    def id_type(self, side: int) -> type:
        return object if self._typed_ids[side].dtype == object else np.int64

    def vectors(self, side: int, places: Array) -> Array:
        needed, order = np.unique(places, return_inverse=True)
        rows = Route(self.comm, needed[needed >= 0], self._cuts[side]).fetch(self.tables[side])
        return np.vstack([self._averages[side], rows])[order + (places.min(initial=0) >= 0)]

    def seen_by(self, users: Array) -> ItemSets:
        assert self.seen is not None
        needed, order = np.unique(users, return_inverse=True)
        route = Route(self.comm, needed[needed >= 0], self._cuts[USERS])
        offsets, (items,) = route.fetch_runs(self.seen.starts, self.seen.stops, [self.seen.items])
        return ItemSets.of_offsets(np.append(0, offsets), items).take(
            order + (users.min(initial=0) >= 0)
        )

    def ranker_of(self, side: int, targets: Array, allowed: Array | None = None) -> Ranker:
        if is_wide(self.size(side)):
            return Ranker(targets, allowed, self.own_rows(side).start)
        allowed = None if allowed is None else self.comm.concatenate(allowed)
        return Ranker(self._joined(targets), allowed)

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
        return self.comm.concatenate(table.ravel()).reshape(-1, table.shape[1])

    def _gram(self, side: int) -> Array:
        return self._grams[side]

    @cached_property
    def _grams(self) -> list[Array]:
        return [self.comm.sum(table.T @ table) for table in self.tables]

    @cached_property
    def _cuts(self) -> list[Array]:
        """Where each rank's run of the users begins, and where its run of the items does."""
        return [np.append(0, np.cumsum(sizes)) for sizes in self.comm.each(*map(len, self.ids))]

    @cached_property
    def _typed_ids(self) -> list[Array]:
        """This rank's ids, as numbers only if those of all ranks are."""
        return [
            np.array(ids.texts, object) if self.comm.any(ids.array.dtype == object) else ids.array
            for ids in self.ids
        ]

    @cached_property
    def _averages(self) -> list[Array]:
        pairs = zip(self.tables, self.counts, strict=True)
        sums = [self.comm.sum(np.append(counts @ table, counts.sum())) for table, counts in pairs]
        return [total[:-1] / total[-1] for total in sums]


def load_factors(path: str, share: Share) -> FactorModel:
    """Read a model. Of a wide one it reads a share, which is yet to be given its communicator."""
    with hdf5.reading(path, FACTOR_MODEL) as file:
        share = share.if_wide(max(sizes_in(file)))
    return (ShardedFactors if share.ranks > 1 else FactorModel)(**read_factors(path, share))


def _fields_of(model: FactorModel) -> dict[str, Any]:
    return {entry.name: getattr(model, entry.name) for entry in fields(FactorModel)}
