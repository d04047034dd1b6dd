"""These metrics judge a factorisation on held-out ratings, beside the most popular items."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hpcopt.backends.ratings import ITEMS, USERS, Ratings, RatingsBlock
from hpcopt.factors.lists.on_ranks import best_on_ranks
from hpcopt.factors.lists.ranking import ItemSets, Queries
from hpcopt.factors.model import FactorModel
from hpcopt.factors.sharded import Excerpt
from hpcopt.io.ratings.pairs import Pairs
from hpcopt.parallel.communicator import Communicator
from hpcopt.parallel.ranges import Ranges
from hpcopt.parallel.threads import Workers
from hpcopt.supervised.metrics import Metrics

Array = np.ndarray
TOP = 10
NDCG, POPULARITY_NDCG = f"ndcg_at_{TOP}", f"popularity_ndcg_at_{TOP}"
_MOST_RANKED_USERS = 10_000


def held_out_metrics(
    model: FactorModel,
    test: Sequence[Pairs],
    ratings: Ratings,
    ranked: bool,
    with_popularity: bool = False,
) -> Metrics:
    """Return the RMSE and, if `ranked`, the metrics of the best items among the unrated ones.

    Each rank has its own share of the test.
    """
    comm, is_implicit = ratings.workers.comm, model.problem.is_implicit
    rows = unknown = 0
    squares = 0.0
    liked_keys = [np.empty(0, np.int64)]
    local = model.for_pairs(test)
    for run in test:
        truth = np.nan_to_num(run.ratings, nan=1.0)
        users, items = local.places(run.users, run.items)
        is_known = (users >= 0) & (items >= 0)
        rows += truth.size
        unknown += int(np.count_nonzero(~is_known))
        if not is_implicit:
            squares += np.square(local.scores(run.users, run.items) - truth).sum()
        is_liked = is_known & (truth > 0 if is_implicit else truth >= ratings.mean)
        users, items = users[is_liked], items[is_liked]
        if isinstance(local, Excerpt):
            users, items = local.origins[USERS][users], local.origins[ITEMS][items]
        liked_keys.append(pair_keys(users, items))
    all_rows, all_unknown, squares = comm.total(rows, unknown, squares)
    metrics: Metrics = {"rows": int(all_rows), "unknown": int(all_unknown)}
    metrics["rmse"] = None if is_implicit else (squares / all_rows) ** 0.5
    if not ranked:
        return metrics

    judged, liked = _judged(np.concatenate(liked_keys), comm)
    own = np.concatenate(ratings.map(USERS, _rated_by, [], [], judged), axis=1)
    rows_seen, seen = (comm.concatenate(column) for column in own)
    left_out = ItemSets.of_pairs(rows_seen, seen, judged.size)
    sums = ranking_sums(model, judged, left_out, liked, ratings.workers, TOP, with_popularity)
    return metrics | ranking_metrics(sums, judged.size, TOP)


def _judged(own_liked: Array, comm: Communicator) -> tuple[Array, Array]:
    """Return a regular sample of the users who like anything, and their `pair_keys`, sorted."""
    users = Ranges.of(comm, np.unique(own_liked >> 32))
    step = max(1, -(-users.total // _MOST_RANKED_USERS))
    judged = comm.concatenate(users.ids[-users.start % step :: step])
    return judged, np.unique(comm.concatenate(own_liked[np.isin(own_liked >> 32, judged)]))


def pair_keys(users: Array, items: Array) -> Array:
    """Return a number for each pair of places, which sorts by user and then by item."""
    return users.astype(np.int64) << 32 | items


def ranking_sums(
    model: FactorModel,
    users: Array,
    seen: ItemSets,
    liked: Array,
    workers: Workers,
    top: int,
    with_popularity: bool,
) -> Array:
    """Sum precision, recall and NDCG over users, in a row for the model and one for popularity.

    `seen` has a row for each of `users`, and `liked` holds sorted `pair_keys`.
    All ranks give the same.
    """
    contenders = [(model.ranker(), model.queries(users, include_seen=True).vectors)]
    if with_popularity:
        popularity = model.counts[ITEMS].astype(np.float64)[:, None]
        contenders.append((model.ranker_of(ITEMS, popularity), np.ones((users.size, 1))))
    n_liked = np.searchsorted(liked >> 32, users, "right") - np.searchsorted(liked >> 32, users)
    gains = 1 / np.log2(np.arange(top) + 2)
    ideal = np.cumsum(gains)[np.minimum(n_liked, top) - 1]
    sums, rows = [], np.arange(users.size)
    for ranker, vectors in contenders:
        own, places, _ = best_on_ranks(ranker, Queries(vectors, [seen]).take, rows, top, workers)
        hits = np.isin(pair_keys(users[own, None], places), liked)
        n_hits, gained = hits.sum(axis=1), hits @ gains[: hits.shape[1]]
        sums.append(
            [n_hits.sum() / top, (n_hits / n_liked[own]).sum(), (gained / ideal[own]).sum()]
        )
    return workers.comm.sum(np.array(sums))


def ranking_metrics(sums: Array, n_users: int, top: int) -> Metrics:
    """Name the means of `ranking_sums`. They are None if no user has a liked item."""
    return {
        f"{prefix}{name}_at_{top}": float(total / n_users) if n_users else None
        for prefix, totals in zip(("", "popularity_"), sums, strict=False)
        for name, total in zip(("precision", "recall", "ndcg"), totals, strict=True)
    }


def loss_to_popularity(metrics: Metrics, is_implicit: bool, top: int = TOP) -> str | None:
    """Return a warning if the model's lists are worse than the most popular items."""
    ours, theirs = metrics.get(f"ndcg_at_{top}"), metrics.get(f"popularity_ndcg_at_{top}")
    if ours is None or theirs is None or ours >= theirs:
        return None
    cure = (
        "Even with --implicit that can happen: try --search, or other factors and strengths."
        if is_implicit
        else "A model of explicit ratings ranks rare items high. For lists, fit with --implicit."
    )
    return (
        f"this model's lists are worse than the most popular items: NDCG@{top} is {ours:.3f} "
        f"against {theirs:.3f}. {cure}"
    )


def _rated_by(block: RatingsBlock, own: list[Array], others: list[Array], judged: Array) -> Array:
    """Return two rows, with the place in `judged` and the item of their ratings in this block."""
    first, last = np.searchsorted(judged, [block.rows.start, block.rows.stop])
    rows, items = ItemSets.of_block(block).take(judged[first:last] - block.first).pairs()
    return np.array([first + rows, items])
