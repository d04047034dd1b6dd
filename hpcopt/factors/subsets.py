"""The ratings in subsets, each arranged so that threads can sum its gradient together.

The five schemes are those of HAMSI's paper. A rank has its own users' ratings, fetches the items
that a subset needs, and sends their gradients back.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from hpcopt.backends.ratings import ITEMS, USERS, RatingsBlock, even_cuts, grouped
from hpcopt.errors import InputError
from hpcopt.factors import colouring_kernels, kernels
from hpcopt.factors.objective import FactorObjective
from hpcopt.parallel.routes import Route

Array = np.ndarray
SCHEMES = ["hogwild", "color", "color-b", "strata", "strata-b"]
_MOST_COLOURING_BYTES = 4e9


class _Subset(NamedTuple):
    pairs: kernels.Block  # users, places among the fetched items, ratings
    groups: Array  # where each colour, or each thread's blocks, begin
    route: Route


class Subsets:
    def __init__(self, objective: FactorObjective, scheme: str, count: int, seed: int) -> None:
        ratings, (comm, threads) = objective.ratings, objective.ratings.workers
        self.objective, self.scheme, block = objective, scheme, ratings.blocks[USERS]
        users = np.repeat(
            np.arange(block.offsets.size - 1, dtype=np.uint32), np.diff(block.offsets)
        )
        rng = np.random.default_rng([seed, comm.rank])
        if scheme == "hogwild":
            keys, firsts = rng.integers(count, size=users.size), np.arange(count + 1)
        elif scheme.startswith("color"):
            with comm.together():
                keys = _colours(block, rng.random(users.size * (scheme == "color-b")), ratings.name)
            firsts = even_cuts(np.bincount(keys), count)
        else:
            each = math.ceil(count / (comm.size * threads.count)) * threads.count
            count, is_balanced = each * comm.size, scheme == "strata-b"
            item_counts = comm.concatenate(ratings.counts[ITEMS])
            mine = _intervals(np.diff(block.offsets), each, is_balanced)[users]
            theirs = _intervals(item_counts, count, is_balanced)[block.needed][block.columns]
            keys = (theirs - mine - comm.rank * each) % count * threads.count + mine % threads.count
            firsts = np.arange(count + 1) * threads.count
        order, offsets = grouped(keys, firsts[-1])
        self.count, self.subsets = count, []
        for k in range(count):
            groups = offsets[firsts[k] : firsts[k + 1] + 1]
            chosen = order[groups[0] : groups[-1]]
            occurs = np.bincount(block.columns[chosen], minlength=block.needed.size) > 0
            places = (np.cumsum(occurs) - 1).astype(np.uint32)[block.columns[chosen]]
            route = Route(comm, block.needed[occurs], ratings.index.cuts[ITEMS])
            self.subsets.append(
                _Subset((users[chosen], places, block.ratings[chosen]), groups - groups[0], route)
            )

    def gradient(self, number: int, w: Array) -> Array:
        objective, (pairs, groups, route) = self.objective, self.subsets[number]
        problem, space, gradient = objective.problem, objective.space, objective.space.zeros()
        (users, own_items), (user_out, own_out) = space.tables(w), space.tables(gradient)
        items = route.fetch(own_items)
        item_out = np.zeros_like(items)
        terms: Any = (
            users.ravel(),
            items.ravel(),
            objective.mean,
            float(problem.lambda_),
            problem.biases,
        )
        outputs = user_out.ravel(), item_out.ravel(), problem.lanes
        barrier = np.zeros(int(self.scheme.startswith("color")), np.int64)

        rest: Any = barrier, *terms, *outputs

        def work(share: Any) -> None:
            kernels.add_pair_gradients(pairs, *share, *rest)

        if self.scheme.startswith("strata"):
            shares = [(groups[k : k + 2], 0, 1) for k in range(groups.size - 1)]
        else:  # No more workers than run at once, since they may wait for each other.
            shares = [(groups, k, space.threads.lanes) for k in range(space.threads.lanes)]
        space.threads.map(work, shares)
        route.add_back(item_out, own_out)
        return gradient

    def imbalance(self) -> float:
        """The ratings that the busiest workers get through, over an even share. 1 is perfect."""
        comm, threads = self.objective.ratings.workers
        sizes = [np.diff(subset.groups) for subset in self.subsets]
        is_strata = self.scheme.startswith("strata")
        busiest = np.array(
            [s.max() if is_strata else np.ceil(s / threads.count).sum() for s in sizes], float
        )
        return float(
            comm.max(busiest).sum() * comm.size * threads.count / self.objective.ratings.size
        )


def _intervals(counts: Array, parts: int, is_balanced: bool) -> Array:
    """Each row's interval. They have equally many rows, or equally many ratings."""
    cuts = even_cuts(counts if is_balanced else np.ones(counts.size), parts)
    return np.repeat(np.arange(parts, dtype=np.int32), np.diff(cuts))


def _colours(block: RatingsBlock, draws: Array, source: str) -> Array:
    most = np.diff(block.offsets).max(initial=0) + np.bincount(block.columns).max(initial=0)
    shape = block.needed.size, int(most) // 64 + 2
    if 8 * math.prod(shape) > _MOST_COLOURING_BYTES:
        raise InputError(
            f"{source}: has too many items and colours to colour. Use --scheme strata-b."
        )
    colours = np.empty(block.columns.size, np.int32)
    colouring_kernels.colour(
        block.offsets, block.columns, np.zeros(shape, np.uint64), draws, colours
    )
    return colours
