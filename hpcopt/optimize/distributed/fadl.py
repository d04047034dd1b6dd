"""FADL (Mahajan et al., algorithm 2), and its extension from a line to a subspace.

Each partition minimises a model of the whole objective that has the right gradient, and the
moves are averaged. An iteration takes at most two vector rounds, whatever its local work.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from hpcopt.optimize.distributed.local_model import LocalModel, minimise_locally
from hpcopt.optimize.distributed.protocols import (
    LocalObjective,
    PartitionedObjective,
    Position,
    RidgePoint,
)
from hpcopt.optimize.distributed.subspace import Subspace, SubspaceMemory
from hpcopt.optimize.method import Method, MethodContext
from hpcopt.optimize.methods.descent import Descent, DescentState, Move
from hpcopt.optimize.methods.fallback import in_best_precision
from hpcopt.optimize.options import SolverOptions
from hpcopt.optimize.protocols import Line, Point, Preconditioner
from hpcopt.optimize.state import checkpointed
from hpcopt.parallel.space import Vector
from hpcopt.parallel.tasks import Sum

Array = np.ndarray

LOCAL_STEPS = 20
_BFGS_PAIRS = 5

# For P partitions: how many copies of the local loss, and of its quadratic, stand for the whole.
APPROXIMATIONS: dict[str, Callable[[int], tuple[int, int]]] = {
    "quadratic": lambda p: (0, p),
    "linear": lambda p: (1, 0),
    "hybrid": lambda p: (1, p - 1),
    "nonlinear": lambda p: (p, 0),
    "bfgs": lambda p: (1, 0),
}


@checkpointed
class Visited(NamedTuple):
    """The latest points and their gradients, oldest first."""

    points: Vector
    gradients: Vector


@checkpointed
class FadlMemory(NamedTuple):
    subspace: SubspaceMemory | None = None
    visited: Visited | None = None


class Fadl:
    def __init__(self, context: MethodContext[PartitionedObjective], dtype: type) -> None:
        self.objective = context.objective
        self.options = replace(context.options, float32=dtype is np.float32)
        capacity = self.options.subspace
        self.subspace = None if capacity == 0 else Subspace(self.objective, capacity, dtype)

    def preconditioner(self, state: DescentState) -> Preconditioner:
        return state.preconditioner

    def propose(self, state: DescentState, preconditioner: Preconditioner) -> tuple[Array, Any]:
        point, memory = cast(RidgePoint, state.point), state.memory or FadlMemory()
        visited = (
            _including(memory.visited, point) if self.options.approximation == "bfgs" else None
        )
        solve = partial(
            averaged_move,
            self.objective,
            point,
            self.options,
            self.objective.ridge,
            state.iteration,
            visited,
        )
        if self.subspace:
            kept = memory.subspace or self.subspace.fresh()
            local = solve() if state.iteration >= kept.local_from else None
            direction, kept = self.subspace.best(point, local, kept, state.iteration)
            return direction, FadlMemory(kept, visited)
        direction = solve()
        # The mean of inexact local moves need not point downhill in the last digits.
        descends = self.objective.space.dot(direction, point.gradient) < 0
        return direction if descends else -point.gradient, FadlMemory(None, visited)

    def first_guess(self, line: Line, move: Move | None) -> float | None:
        return 1.0


def averaged_move(
    objective: PartitionedObjective,
    point: Point,
    options: SolverOptions,
    ridge: float,
    round_: int,
    visited: Visited | None = None,
) -> Array:
    """The mean over the partitions of the move that minimises each one's model."""
    partitions, position = objective.partitions, objective.position(point)
    total, _ = objective.sum_local(
        _local_move, position, partitions.count, options, ridge, round_, visited
    )
    # In a column that a partition does not hold, its model is the penalty alone.
    total -= (partitions.count - partitions.holders) / ridge * point.gradient
    return total / partitions.count


def _local_move(
    local: LocalObjective,
    point: Position,
    partitions: int,
    options: SolverOptions,
    ridge: float,
    round_: int,
    visited: Visited | None,
) -> Sum:
    exact, quadratic = APPROXIMATIONS[options.approximation](partitions)
    share = ridge / (exact + quadratic)
    anchor = local.objective(share).at(point.w) if exact else local.curvature_at(point, share)
    extra = _others_curvature(anchor, visited) if visited else None
    model = LocalModel(anchor, point.gradient - exact * anchor.gradient, exact, quadratic, extra)
    move = minimise_locally(local, model, options, options.local_steps or LOCAL_STEPS, round_)
    return Sum(move.astype(np.float32) if options.float32 else move)


def _including(visited: Visited | None, point: Point) -> Visited:
    if visited is None:
        return Visited(point.w[None], point.gradient[None])
    new = point.w, point.gradient
    return Visited(
        *(np.vstack([old[-_BFGS_PAIRS:], v]) for old, v in zip(visited, new, strict=True))
    )


def _others_curvature(anchor: RidgePoint, visited: Visited) -> Callable[[Array], Array]:
    """A BFGS approximation of the other partitions' Hessian, from their gradient's changes."""
    own = [anchor.objective.at(w).gradient for w in visited.points[:-1]] + [anchor.gradient]
    steps, changes = np.diff(visited.points, axis=0), np.diff(visited.gradients - own, axis=0)
    pairs = [
        (s, y)
        for s, y in zip(steps, changes, strict=True)
        if s @ y > 1e-8 * anchor.objective.ridge * (s @ s)
    ]
    scale = min((float(s @ y / (s @ s)) for s, y in pairs), default=0.0)
    terms: list[tuple[float, Array]] = []

    def times(v: Array) -> Array:
        return scale * v + sum(weight * (u @ v) * u for weight, u in terms)

    for s, y in pairs:
        if s @ (image := times(s)) > 0:
            terms += [(-1 / (s @ image), image), (1 / (s @ y), y)]
    return times


def fadl(context: MethodContext[PartitionedObjective]) -> Method:
    """Build FADL."""
    return in_best_precision(context, lambda dtype: Descent(context, Fadl(context, dtype)))
