"""The ranks share the work of ranking: by queries or, if they are many, by the targets."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hpcopt.factors.lists.ranking import Queries, Ranker
from hpcopt.parallel.threads import Workers

Array = np.ndarray


def best_on_ranks(
    ranker: Ranker, queries: Callable[[Array], Queries], rows: Array, top: int, workers: Workers
) -> tuple[Array, Array, Array]:
    """Return this rank's share of the rows, which all ranks give, with their `Ranker.best`."""
    comm, threads = workers
    shares = np.array_split(rows, comm.size)
    own = shares[comm.rank]
    if not ranker.is_shard:
        return own, *ranker.best(queries(own), top, threads)

    # Each rank lists its own targets for all queries, and each query's rank merges the lists.
    found = ranker.best(queries(rows), top, threads)
    lengths = comm.each(found[0].shape[1])[0]
    pattern = comm.pattern(np.array([share.size for share in shares]) * lengths[comm.rank])

    def side_by_side(table: Array) -> Array:
        parts = np.split(comm.exchange(pattern, table.ravel()), pattern.received.starts[1:])
        return np.hstack(
            [part.reshape(own.size, n) for part, n in zip(parts, lengths, strict=True)]
        )

    places, scores = map(side_by_side, found)
    best = np.argsort(-scores, axis=1, kind="stable")[:, :top]  # Of equal scores, the first wins.
    return own, np.take_along_axis(places, best, 1), np.take_along_axis(scores, best, 1)
