"""Which columns are in use, where each lies in a rank's matrix, and which rank owns it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hpcopt.data.rows import Rows, Sparse
from hpcopt.kernels import packing
from hpcopt.parallel.communicator import Communicator
from hpcopt.parallel.threads import Threads

# Up to this width an Allreduce of a whole vector is the cheapest round. Beyond it, sharding also
# gives many ranks back their 16-bit indices.
NARROW = 1 << 16
# Up to this width the weights stay in L1 in any order. Only such models have preconditioners that
# are saved in the order of the columns.
FEW = 1 << 14
_SMALL_TABLE = 1 << 20
_SAMPLE = 1 << 18  # entries


@dataclass(frozen=True)
class Routes:
    """How a sharded vector meets the ranks' matrices."""

    segments: list[slice]  # the local columns that each rank owns
    lent: list[np.ndarray]  # the places in this rank's shard that each other rank touches


@dataclass(frozen=True)
class Columns:
    """The columns of this rank's matrix. Without routes they are all the columns in use."""

    ids: np.ndarray
    width: int  # in use on any rank
    routes: Routes | None = None

    def repeated(self, depth: int) -> Columns:
        """With `depth` neighbouring columns for each, numbered id * depth + output."""
        if depth == 1:
            return self

        def each(places: np.ndarray) -> np.ndarray:
            return (places.astype(np.uint64)[:, None] * np.uint64(depth) + outputs).ravel()

        outputs = np.arange(depth, dtype=np.uint64)
        routes = self.routes and Routes(
            [slice(s.start * depth, s.stop * depth) for s in self.routes.segments],
            [each(places) for places in self.routes.lent],
        )
        return Columns(each(self.ids), self.width * depth, routes)


class ColumnIndex:
    """Finds feature ids in `ids`, in memory that follows their number and not their size."""

    def __init__(self, ids: np.ndarray) -> None:
        self.missing = ids.size  # the place given to an id that is not there
        highest = int(ids.max(initial=0))
        places = np.arange(ids.size + 1, dtype=np.uint32)
        self.table = None
        if highest < _SMALL_TABLE + 16 * ids.size:
            self.table = np.full(highest + 2, self.missing, np.uint32)
            self.table[ids] = places[:-1]
        else:
            self.order = np.append(np.argsort(ids).astype(np.uint32), places[-1:])
            self.ordered = ids[self.order[:-1]]
            self.shift = highest.bit_length() - ids.size.bit_length()
            edges = np.arange((highest >> self.shift) + 2) << self.shift
            self.buckets = np.searchsorted(self.ordered, edges)

    def find(self, indices: np.ndarray, dtype: type = np.uint32) -> np.ndarray:
        places: np.ndarray = np.empty(indices.size, dtype)
        if self.table is not None:
            packing.look_up(self.table, indices, places)
        else:
            ranks = np.empty(indices.size, np.uint32)
            packing.search(self.ordered, self.buckets, self.shift, indices, ranks)
            packing.look_up(self.order, ranks, places)
        return places


def plan_columns(
    ids: np.ndarray, comm: Communicator, shard: bool = True, sample: np.ndarray | None = None
) -> Columns:
    """Narrow models are replicated. Wide ones are sharded, each column at a rank that touches it.

    `ids` are those that this rank touches. It never stores, sends or computes on any others.
    Given a `sample` of its entries' ids, the common columns come first, and so share cache lines.
    """
    if comm.size == 1:
        return _replicated(ids, comm, sample)

    # Each rank keeps the books for one range of ids, so that none needs to see them all.
    touched = comm.deal(np.split(ids, comm.cut_by_range(ids)))
    in_range = distinct(np.concatenate(touched))
    width = int(comm.total(in_range.size)[0])
    if width <= NARROW or not shard:
        return _replicated(comm.concatenate(in_range), comm, sample)
    owners = np.concatenate(comm.deal(_elect_owners(touched, in_range, comm)))
    keys = [owners] if sample is None else [_rarity(_counts(ids, sample)), owners]
    ids = ids[np.lexsort(keys)]
    ends = np.cumsum(np.bincount(owners, minlength=comm.size)).tolist()
    segments = [slice(start, stop) for start, stop in pairwise([0, *ends])]
    wanted = comm.deal([ids[segment] for segment in segments])
    own = ColumnIndex(wanted[comm.rank])
    wanted[comm.rank] = ids[:0]
    return Columns(ids, width, Routes(segments, [own.find(theirs) for theirs in wanted]))


def _replicated(ids: np.ndarray, comm: Communicator, sample: np.ndarray | None) -> Columns:
    if sample is not None and ids.size > FEW:
        ids = ids[np.argsort(_rarity(comm.sum(_counts(ids, sample))), kind="stable")]
    return Columns(ids, ids.size)


def _counts(ids: np.ndarray, sample: np.ndarray) -> np.ndarray:
    return np.bincount(ColumnIndex(ids).find(sample), minlength=ids.size).astype(np.uint32)


def _rarity(counts: np.ndarray) -> np.ndarray:
    return ~counts.clip(max=65535).astype(np.uint16)  # NumPy sorts 16 bits by counting.


def first_entries(blocks: Sequence[Rows]) -> np.ndarray:
    """A sample of the entries' ids that does not depend on how the rows are cut into blocks."""
    sample = np.empty(0, np.uint32)
    for block in blocks:
        if sample.size < _SAMPLE:
            sample = np.append(sample, block.sparse().indices[: _SAMPLE - sample.size])
    return sample


def _elect_owners(
    touched: list[np.ndarray], in_range: np.ndarray, comm: Communicator
) -> list[np.ndarray]:
    """For each rank's ids, their owners: by lot among the ranks that touch them."""
    index, lots = ColumnIndex(in_range), np.random.default_rng(comm.rank)
    places = [index.find(ids).astype(np.intp) for ids in touched]
    best = np.zeros(in_range.size, np.int64)
    for rank, theirs in enumerate(places):
        best[theirs] = np.maximum(
            best[theirs], lots.integers(1 << 30, size=theirs.size) << 32 | rank
        )
    owners = (best & 0xFFFFFFFF).astype(np.min_scalar_type(comm.size))
    return [owners[theirs] for theirs in places]


def ids_in_use(blocks: Sequence[Rows], threads: Threads) -> np.ndarray:
    spans = {block.ids for block in blocks if not isinstance(block.features, Sparse)}
    lists = [np.arange(span.start, span.stop, dtype=np.uint32) for span in spans]
    lists += [block.features.indices for block in blocks if isinstance(block.features, Sparse)]
    highest = max((block.ids.stop for block in blocks), default=0)
    if highest > _SMALL_TABLE + 4 * sum(indices.size for indices in lists):
        return distinct(np.concatenate(threads.map(distinct, lists)))

    def mark(share: list[np.ndarray]) -> np.ndarray:
        seen = np.zeros(highest, bool)
        for indices in share:
            packing.mark(indices, seen)
        return seen

    marks = threads.map(mark, [lists[k :: threads.count] for k in range(threads.count)])
    return np.flatnonzero(np.logical_or.reduce(marks)).astype(np.uint32)


def distinct(ids: np.ndarray) -> np.ndarray:
    ordered = np.sort(ids)  # Many times faster than the hash table behind np.unique.
    return np.concatenate([ordered[:1], ordered[1:][ordered[1:] != ordered[:-1]]])
