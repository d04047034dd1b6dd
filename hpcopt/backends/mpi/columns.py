"""The ranks agree here on the columns in use, their order in each matrix, and their owners."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hpcopt.backends.columns import FEW, Columns, Routes
from hpcopt.io.rows import Rows
from hpcopt.matrices.column_index import ColumnIndex, distinct
from hpcopt.parallel.communicator import Communicator
from hpcopt.parallel.pattern import Runs
from hpcopt.parallel.shares import is_wide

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
    to_keepers = comm.by_range(ids)
    touched = comm.exchange(to_keepers, ids)
    in_range = distinct(touched)
    width = int(comm.total(in_range.size)[0])
    if not (shard and is_wide(width)):
        return _replicated(comm.concatenate(in_range), comm, sample)

    # The matrix has its columns grouped by owner, so that each message is one slice.
    elected = _elect_owners(touched, to_keepers.received, in_range, comm.rank)
    owners = comm.exchange(to_keepers.reversed(), elected)
    keys = [owners] if sample is None else [_rarity(_counts(ids, sample)), owners]
    ids = ids[np.lexsort(keys)]
    return Columns(ids, width, _routes(ids, np.bincount(owners, minlength=comm.size), comm))


def _routes(ids: np.ndarray, counts: np.ndarray, comm: Communicator) -> Routes:
    """Tell each owner which of its columns this rank touches. `counts` says how many they are."""
    pattern = comm.pattern(counts)
    own = pattern.sent.of_rank(comm.rank)
    to_owners = pattern._replace(
        sent=pattern.sent.without(comm.rank),
        received=Runs.of(pattern.received.without(comm.rank).counts),
    )
    return Routes(own, to_owners, lent=ColumnIndex(ids[own]).find(comm.exchange(to_owners, ids)))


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
    touched: np.ndarray, senders: Runs, in_range: np.ndarray, seed: int
) -> np.ndarray:
    """Return the owner of each touched id, drawn at random among the ranks that have sent it."""
    ranks = senders.counts.size
    places = ColumnIndex(in_range).find(touched).astype(np.intp)
    # The highest draw wins, and carries its rank in the low 32 bits.
    draws = np.random.default_rng(seed).integers(1 << 30, size=touched.size) << 32
    draws |= np.repeat(np.arange(ranks), senders.counts)
    best = np.zeros(in_range.size, np.int64)
    np.maximum.at(best, places, draws)
    return (best & 0xFFFFFFFF).astype(np.min_scalar_type(ranks))[places]
