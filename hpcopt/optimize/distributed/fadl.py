"""FADL is distributed learning by function approximation (Mahajan et al., algorithm 2).

Each partition p minimises a model fhat_p of the whole objective that has the right gradient at w:

    d_p = argmin of fhat_p(w + d), approximately
    w += t d,  where d is the mean of the d_p and a line search chooses t.

The models are those of the paper's section 3.2. An iteration takes at most two vector rounds,
whatever its local work. `subspace` extends the search from a line to a span of recent vectors.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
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
_PUBLISHED_STEPS = 10  # The paper's appendix A reports 5 to 20.
_EXACT_EVERY = 16  # iterations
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
    """The BFGS approximation remembers the latest points and their gradients, oldest first."""

    points: Vector
    gradients: Vector


@checkpointed
class FadlMemory(NamedTuple):
    """FADL remembers its span and its latest points, where the options call for them."""

    subspace: SubspaceMemory | None = None
    visited: Visited | None = None


class Fadl:
    """FADL's direction is the mean of the local moves, or the best step in a span with it."""

    def __init__(self, context: MethodContext[PartitionedObjective], dtype: type) -> None:
        self.objective = context.objective
        self.options = replace(context.options, float32=dtype is np.float32)
        capacity = self.options.subspace
        self.subspace = None if capacity == 0 else Subspace(self.objective, capacity, dtype)

    def preconditioner(self, state: DescentState) -> Preconditioner:
        return state.preconditioner

    def propose(self, state: DescentState, preconditioner: Preconditioner) -> tuple[Array, Any]:
        """Minimise the local models, and make a direction of descent from their moves."""
        point = cast(RidgePoint, state.point)
        memory = state.memory or FadlMemory()
        visited = None
        if self.options.approximation == "bfgs":
            visited = _including(memory.visited, point)

        def local_move() -> Array:
            ridge = self.objective.ridge
            return averaged_move(
                self.objective, point, self.options, ridge, state.iteration, visited
            )

        if self.subspace:
            kept = memory.subspace or self.subspace.fresh()
            move = local_move() if state.iteration >= kept.local_from else None
            direction, kept = self.subspace.best(point, move, kept, state.iteration)
            return direction, FadlMemory(subspace=kept, visited=visited)

        direction = local_move()
        # The mean of inexact local moves need not point downhill in the last digits.
        if not self.objective.space.dot(direction, point.gradient) < 0:
            direction = -point.gradient
        return direction, FadlMemory(visited=visited)

    def first_guess(self, line: Line, move: Move | None) -> float | None:
        return 1.0


def as_published(options: SolverOptions) -> SolverOptions:
    """Fill in the options of the paper's section 3.4 and footnote 10, where none is given.

    Its search ends near the line's minimum, inside the interval of the Armijo-Wolfe conditions.
    """
    return replace(
        options,
        subspace=options.subspace or 0,
        preconditioner="none",
        line_search="wolfe" if options.line_search == "auto" else options.line_search,
        wolfe_curvature=options.wolfe_curvature or 0.1,
        local_steps=options.local_steps or _PUBLISHED_STEPS,
        warm_start=options.warm_start or "sgd",
    )


def averaged_move(
    objective: PartitionedObjective,
    point: Point,
    options: SolverOptions,
    ridge: float,
    round_: int,
    visited: Visited | None = None,
) -> Array:
    """Return the mean over the partitions of the move that minimises each one's model."""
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
    """Build one partition's model around the point, and return the move that minimises it."""
    exact, quadratic = APPROXIMATIONS[options.approximation](partitions)
    share = ridge / (exact + quadratic)  # The copies add up to the whole penalty.
    anchor = local.objective(share).at(point.w) if exact else local.curvature_at(point, share)
    extra = _others_curvature(anchor, visited) if visited else None
    linear = point.gradient - exact * anchor.gradient  # for the paper's gradient consistency
    model = LocalModel(anchor, linear, exact=exact, quadratic=quadratic, extra=extra)
    move = minimise_locally(local, model, options, options.local_steps or LOCAL_STEPS, round_)
    return Sum(move.astype(np.float32) if options.float32 else move)


def _including(visited: Visited | None, point: Point) -> Visited:
    """Add a point to the latest ones, and forget any that the BFGS pairs no longer need."""
    if visited is None:
        return Visited(point.w[None], point.gradient[None])
    return Visited(
        points=np.vstack([visited.points[-_BFGS_PAIRS:], point.w]),
        gradients=np.vstack([visited.gradients[-_BFGS_PAIRS:], point.gradient]),
    )


def _others_curvature(anchor: RidgePoint, visited: Visited) -> Callable[[Array], Array]:
    """Return the product with a BFGS approximation of the other partitions' Hessian.

    Their gradient at each visited point is the whole gradient less this partition's own.
    """
    own = [anchor.objective.at(w).gradient for w in visited.points[:-1]] + [anchor.gradient]
    steps = np.diff(visited.points, axis=0)
    changes = np.diff(visited.gradients - own, axis=0)
    pairs = [
        (s, y)
        for s, y in zip(steps, changes, strict=True)
        if s @ y > 1e-8 * anchor.objective.ridge * (s @ s)
    ]
    scale = min((float(s @ y / (s @ s)) for s, y in pairs), default=0.0)
    terms: list[tuple[float, Array]] = []  # The matrix is scale * I + the sum of weight * u u^T.

    def times(v: Array) -> Array:
        return scale * v + sum(weight * (u @ v) * u for weight, u in terms)

    for s, y in pairs:
        product = times(s)
        if s @ product > 0:
            terms += [(-1 / (s @ product), product), (1 / (s @ y), y)]
    return times


class _RoundedDescent(Descent):
    """This descent sends the gradient's change in float32, and so halves the bytes of a round.

    It evaluates the gradient afresh now and then, and whenever the proof seems within reach.
    """

    def __init__(self, context: MethodContext[PartitionedObjective], direction: Fadl) -> None:
        super().__init__(context, direction)
        self.objective, self.target = context.objective, context.target

    def arrive(self, state: DescentState, line: Line, step: float) -> Point:
        if (state.iteration + 1) % _EXACT_EVERY == 0:
            return line.point(step)
        point = self.objective.carried(state.point, state.point.w + step * line.direction)
        norm = self.objective.space.norm(point.gradient)
        return line.point(step) if self.target.seems_met(point.value, norm) else point


def fadl(context: MethodContext[PartitionedObjective]) -> Method:
    """Build FADL."""

    def build(dtype: type) -> Method:
        descent = _RoundedDescent if dtype is np.float32 else Descent
        return descent(context, Fadl(context, dtype))

    return in_best_precision(context, build)
