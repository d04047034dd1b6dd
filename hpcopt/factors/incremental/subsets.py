"""The ratings are cut into subsets, each arranged so that threads can sum its gradient together.

The five schemes are those of Kaya et al., section 3. A rank has its own users' ratings, fetches the
items that a subset needs, and sends their gradients back.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hpcopt.backends.ratings import ITEMS, USERS, Ratings, RatingsBlock, even_cuts, grouped
from hpcopt.errors import InputError
from hpcopt.factors.incremental import kernels
from hpcopt.factors.objective import FactorObjective
from hpcopt.parallel.routes import Route

Array = np.ndarray
SCHEMES = ["hogwild", "color", "color-b", "strata", "strata-b"]
_MOST_COLOURING_BYTES = 4e9


class _Subset(NamedTuple):
    pairs: tuple[Array, Array, Array]  # users, places among the fetched items, ratings
    groups: Array  # where each colour, or each thread's blocks, begin
    route: Route


class Subsets:
    """These are this rank's shares of all subsets. The strata schemes may round `count` up."""

    def __init__(self, objective: FactorObjective, scheme: str, count: int, seed: int) -> None:
        self.objective = objective
        self.scheme = scheme
        ratings = objective.ratings
        comm, block = ratings.workers.comm, ratings.blocks[USERS]
        users = np.repeat(np.arange(block.offsets.size - 1, dtype=np.uint32), ratings.counts[USERS])
        rng = np.random.default_rng([seed, comm.rank])

        # Each rating gets a group, and subset k has the groups from firsts[k] to firsts[k + 1].
        if scheme == "hogwild":
            group_of = rng.integers(count, size=users.size)
            firsts = np.arange(count + 1)
        elif scheme.startswith("color"):
            draws = rng.random(users.size) if scheme == "color-b" else np.empty(0)
            with comm.together():
                group_of = _colours(block, draws, ratings.name)
            firsts = even_cuts(np.bincount(group_of), count)
        else:
            group_of, firsts = _strata(ratings, users, count, is_balanced=scheme == "strata-b")

        order, offsets = grouped(group_of, firsts[-1])
        self.count = firsts.size - 1
        self.subsets = []
        for k in range(self.count):
            groups = offsets[firsts[k] : firsts[k + 1] + 1]
            chosen = order[groups[0] : groups[-1]]
            occurs = np.bincount(block.columns[chosen], minlength=block.needed.size) > 0
            places = (np.cumsum(occurs) - 1).astype(np.uint32)[block.columns[chosen]]
            route = Route(comm, block.needed[occurs], ratings.index.cuts[ITEMS])
            pairs = users[chosen], places, block.ratings[chosen]
            self.subsets.append(_Subset(pairs, groups - groups[0], route))

    def gradient(self, number: int, w: Array) -> Array:
        """Return the gradient of one subset's part of the objective."""
        return self.loss_and_gradient(number, w)[1]

    def loss_and_gradient(self, number: int, w: Array) -> tuple[float, Array]:
        """Return this rank's squared errors in a subset, and the subset's gradient."""
        pairs, groups, route = self.subsets[number]
        problem, space = self.objective.problem, self.objective.space
        gradient = space.zeros(w.dtype.type)
        users, own_items = space.tables(w)
        user_out, own_item_out = space.tables(gradient)
        items = route.fetch(own_items)
        item_out = np.zeros_like(items)
        barrier = np.zeros(1 if self.scheme.startswith("color") else 0, np.int64)

        def work(share: tuple[Array, int, int]) -> float:
            its_groups, worker, workers = share
            return kernels.add_pair_gradients(
                pairs, its_groups, worker, workers, barrier,
                users, items, self.objective.mean, float(problem.lambda_), problem.biases,
                user_out, item_out, (0,) * problem.width,
            )  # fmt: skip

        if self.scheme.startswith("strata"):
            shares = [(groups[k : k + 2], 0, 1) for k in range(groups.size - 1)]
        else:  # No more workers than run at once, since they may wait for each other.
            shares = [(groups, k, space.threads.lanes) for k in range(space.threads.lanes)]
        loss = sum(space.threads.map(work, shares))
        route.add_back(item_out, own_item_out)
        return loss, gradient

    def imbalance(self) -> float:
        """Return the ratings that the busiest workers get through, over an even share."""
        ratings = self.objective.ratings
        comm, threads = ratings.workers
        sizes = [np.diff(subset.groups) for subset in self.subsets]
        if self.scheme.startswith("strata"):
            busiest = [of_threads.max() for of_threads in sizes]
        else:
            busiest = [np.ceil(of_groups / threads.count).sum() for of_groups in sizes]
        total = comm.max(np.array(busiest, float)).sum()
        return float(total * comm.size * threads.count / ratings.size)


def _strata(ratings: Ratings, users: Array, count: int, is_balanced: bool) -> tuple[Array, Array]:
    """Return each rating's group and each subset's first group.

    The matrix is cut into a square of blocks. A subset is one diagonal of it, and a group is a
    thread's blocks in that diagonal.
    """
    comm, threads = ratings.workers
    block = ratings.blocks[USERS]
    per_rank = math.ceil(count / (comm.size * threads.count)) * threads.count
    count = per_rank * comm.size
    block_row = _intervals(ratings.counts[USERS], per_rank, is_balanced)[users]
    block_column = _item_intervals(ratings, count, is_balanced)[block.columns]
    diagonal = (block_column - block_row - comm.rank * per_rank) % count
    group_of = diagonal * threads.count + block_row % threads.count
    return group_of, np.arange(count + 1) * threads.count


def _intervals(counts: Array, parts: int, is_balanced: bool) -> Array:
    """Return each row's interval. They have equally many rows, or equally many ratings."""
    cuts = even_cuts(counts if is_balanced else np.ones(counts.size), parts)
    return np.repeat(np.arange(parts, dtype=np.int32), np.diff(cuts))


def _item_intervals(ratings: Ratings, parts: int, is_balanced: bool) -> Array:
    """Return the `_intervals` of all ranks' items, for those that this rank's users have rated."""
    comm, counts = ratings.workers.comm, ratings.counts[ITEMS]
    work = np.cumsum(counts if is_balanced else np.ones(counts.size, int))
    (totals,) = comm.each(int(work[-1]) if work.size else 0)
    targets = totals.sum() * np.arange(1, parts) / parts
    cuts = 1 + comm.sum(np.searchsorted(work + totals[: comm.rank].sum(), targets))
    return np.searchsorted(cuts, ratings.blocks[USERS].needed, "right").astype(np.int32)


def _colours(block: RatingsBlock, draws: Array, source: str) -> Array:
    most = np.diff(block.offsets).max(initial=0) + np.bincount(block.columns).max(initial=0)
    shape = block.needed.size, int(most) // 64 + 2
    if 8 * math.prod(shape) > _MOST_COLOURING_BYTES:
        raise InputError(
            f"{source}: has too many items and colours to colour. Use --scheme strata-b."
        )
    colours = np.empty(block.columns.size, np.int32)
    kernels.colour(block.offsets, block.columns, np.zeros(shape, np.uint64), draws, colours)
    return colours
