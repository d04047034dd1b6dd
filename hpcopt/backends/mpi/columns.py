"""The ranks agree here on the columns in use, their order in each matrix, and their owners."""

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
    """Replicate a narrow model's columns, or give each of a wide one's to a rank that touches it.

    `ids` are those that this rank touches. In a sharded model it never stores, sends or computes on
    any others. Given a `sample` of its entries' ids, the common columns come first, and so share
    cache lines.
    """
    if comm.size == 1:
        return _replicated(ids, comm, sample)

    # Each rank keeps the books for one range of ids, so that none needs to see them all.
    touched = comm.deal(np.split(ids, comm.cut_by_range(ids)))
    in_range = distinct(np.concatenate(touched))
    width = int(comm.total(in_range.size)[0])
    if width <= NARROW or not shard:
        return _replicated(comm.concatenate(in_range), comm, sample)

    # The matrix has its columns grouped by owner, so that each message is one slice.
    owners = np.concatenate(comm.deal(_elect_owners(touched, in_range, comm)))
    keys = [owners] if sample is None else [_rarity(_counts(ids, sample)), owners]
    ids = ids[np.lexsort(keys)]
    ends = np.cumsum(np.bincount(owners, minlength=comm.size)).tolist()
    segments = [slice(start, stop) for start, stop in pairwise([0, *ends])]

    # Each owner learns which of its columns the others touch.
    wanted = comm.deal([ids[segment] for segment in segments])
    own = ColumnIndex(wanted[comm.rank])
    wanted[comm.rank] = ids[:0]  # It sends nothing to itself.
    return Columns(ids, width, Routes(segments, lent=[own.find(theirs) for theirs in wanted]))


def _replicated(ids: np.ndarray, comm: Communicator, sample: np.ndarray | None) -> Columns:
    """Return columns that every rank holds, the most common first if there is a sample."""
    if sample is not None and ids.size > FEW:
        ids = ids[np.argsort(_rarity(comm.sum(_counts(ids, sample))), kind="stable")]
    return Columns(ids, ids.size)


def _counts(ids: np.ndarray, sample: np.ndarray) -> np.ndarray:
    """Return how often each id occurs in the sample."""
    return np.bincount(ColumnIndex(ids).find(sample), minlength=ids.size).astype(np.uint32)


def _rarity(counts: np.ndarray) -> np.ndarray:
    """Return sort keys that put the highest counts first."""
    return ~counts.clip(max=65535).astype(np.uint16)  # NumPy sorts 16 bits by counting.


def first_entries(blocks: Sequence[Rows]) -> np.ndarray:
    """Return a sample of the entries' ids that does not depend on where the blocks are cut."""
    sample = np.empty(0, np.uint32)
    for block in blocks:
        if sample.size < _SAMPLE:
            sample = np.append(sample, block.sparse().indices[: _SAMPLE - sample.size])
    return sample


def _elect_owners(
    touched: list[np.ndarray], in_range: np.ndarray, comm: Communicator
) -> list[np.ndarray]:
    """Return the owners of each rank's ids, drawn at random among the ranks that touch them."""
    index = ColumnIndex(in_range)
    rng = np.random.default_rng(comm.rank)
    places = [index.find(ids).astype(np.intp) for ids in touched]
    best = np.zeros(in_range.size, np.int64)
    for rank, theirs in enumerate(places):
        # The highest draw wins, and carries its rank in the low 32 bits.
        draws = rng.integers(1 << 30, size=theirs.size) << 32 | rank
        best[theirs] = np.maximum(best[theirs], draws)
    owners = (best & 0xFFFFFFFF).astype(np.min_scalar_type(comm.size))
    return [owners[theirs] for theirs in places]
