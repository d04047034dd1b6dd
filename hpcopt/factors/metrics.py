"""These metrics judge a factorisation on held-out ratings."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hpcopt.backends.ratings import ITEMS, SIDES, USERS, Ratings, RatingsBlock, grouped
from hpcopt.factors.model import FactorModel, best_places
from hpcopt.io.ratings.pairs import Pairs
from hpcopt.supervised.metrics import Metrics

Array = np.ndarray
TOP = 10

_MOST_RANKED_USERS, _SCORES_AT_ONCE = 10_000, 1 << 22


def held_out_metrics(
    model: FactorModel, test: Sequence[Pairs], ratings: Ratings, ranked: bool
) -> Metrics:
    """Every rank has the whole model, and its own share of the test."""
    comm, is_implicit = ratings.workers.comm, model.problem.alpha is not None
    truth = np.nan_to_num(np.concatenate([np.empty(0), *(run.ratings for run in test)]), nan=1.0)
    scores = np.concatenate([np.empty(0), *(model.scores(run.users, run.items) for run in test)])
    users, items = (
        np.concatenate(
            [np.empty(0, np.int32), *(run.side(side).places_in(model.ids[side]) for run in test)]
        )
        for side in SIDES
    )
    known = (users >= 0) & (items >= 0)
    rows, unknown, squares = comm.total(
        truth.size, np.count_nonzero(~known), np.square(scores - truth).sum()
    )
    metrics: Metrics = {"rows": int(rows), "unknown": int(unknown)}
    metrics["rmse"] = None if is_implicit else (squares / rows) ** 0.5
    if not ranked:
        return metrics
    liked = known & (truth > 0 if is_implicit else truth >= ratings.mean)
    keys = np.unique(comm.concatenate(users[liked].astype(np.int64) << 32 | items[liked]))
    order, offsets = grouped((keys >> 32).astype(np.int32), len(model.ids[USERS]))
    chosen = np.flatnonzero(np.diff(offsets))
    chosen = chosen[:: -(-max(1, chosen.size) // _MOST_RANKED_USERS)]
    wanted = chosen, offsets, (keys & 0xFFFFFFFF)[order]
    sums = comm.sum(np.sum(ratings.map(USERS, _ranking_sums, [], [], model, *wanted), axis=0))
    names = (f"{name}_at_{TOP}" for name in ("precision", "recall", "ndcg"))
    return metrics | {
        name: float(s / chosen.size) if chosen.size else None
        for name, s in zip(names, sums, strict=True)
    }


def _ranking_sums(
    block: RatingsBlock,
    _: object,
    __: object,
    model: FactorModel,
    chosen: Array,
    offsets: Array,
    liked: Array,
) -> Array:
    """Over this sheet's chosen users, for their best items among those that they have not rated."""
    mine, sums = chosen[(block.rows.start <= chosen) & (chosen < block.rows.stop)], np.zeros(3)
    gains, step = 1 / np.log2(np.arange(TOP) + 2), max(1, _SCORES_AT_ONCE // len(model.ids[ITEMS]))
    for users in np.split(mine, range(step, mine.size, step)):
        scores = model.item_scores(model.tables[USERS][users])
        for row, place in zip(scores, users - block.first, strict=True):
            row[block.needed[block.columns[slice(*block.offsets[place : place + 2])]]] = -np.inf
        for user, best in zip(users, best_places(scores, TOP), strict=True):
            theirs = liked[offsets[user] : offsets[user + 1]]
            hits = (best[:, None] == theirs).any(axis=1)
            ndcg = gains[: hits.size] @ hits / gains[: theirs.size].sum()
            sums += hits.sum() / TOP, hits.sum() / theirs.size, ndcg
    return sums
