"""Which columns are in use, where each lies in a rank's matrix, and which rank owns it."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from hpcopt.backends.columns import FEW, NARROW, Columns, Routes
from hpcopt.io.rows import Rows
from hpcopt.matrices.column_index import ColumnIndex, distinct
from hpcopt.parallel.communicator import Communicator

_SAMPLE = 1 << 18  # entries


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
    index, draws = ColumnIndex(in_range), np.random.default_rng(comm.rank)
    places = [index.find(ids).astype(np.intp) for ids in touched]
    best = np.zeros(in_range.size, np.int64)
    for rank, theirs in enumerate(places):
        best[theirs] = np.maximum(
            best[theirs], draws.integers(1 << 30, size=theirs.size) << 32 | rank
        )
    owners = (best & 0xFFFFFFFF).astype(np.min_scalar_type(comm.size))
    return [owners[theirs] for theirs in places]
