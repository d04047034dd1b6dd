"""L-BFGS builds an inverse Hessian from recent steps s and gradient changes y.

The direction p comes from the two-loop recursion (Liu and Nocedal 1989; Hynes 2016, algorithm 1),
with a scaled preconditioner M as the initial Hessian:

    q = g;  from the newest pair back:  alpha_i = s_i.q / s_i.y_i,  q -= alpha_i y_i
    p = -gamma inverse(M) q,  where gamma = s.y / y.inverse(M).y for the newest pair
    from the oldest pair on:  p -= (alpha_i + y_i.p / s_i.y_i) s_i

Each loop is a triangular system in the products s_i.y_j and y_i.inverse(M).y_j. The history keeps
those small matrices, so an iteration takes one reduction, for the newest pair's products.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from hpcopt.optimize.method import Method, MethodContext
from hpcopt.optimize.methods.descent import Descent, DescentState, Move
from hpcopt.optimize.methods.gd import SteepestDescent
from hpcopt.optimize.preconditioners import split
from hpcopt.optimize.protocols import Line, Preconditioner
from hpcopt.optimize.state import checkpointed
from hpcopt.parallel.space import Space, Vector

Array = np.ndarray

_PAIRS = 5


@checkpointed
class Preconditioned(NamedTuple):
    """These are the history's products that involve the preconditioner, D - C @ C.T."""

    gram: Array  # y_i . inverse(M) . y_j
    with_gradient: Array  # y_i . inverse(M) . gradient
    means: Array  # C.T @ y_i, in rows
    gradient_mean: Array  # C.T @ gradient


@checkpointed
@dataclass(frozen=True)
class History:
    """The history holds the recent steps s and gradient changes y, in ring buffers."""

    steps: Vector
    changes: Vector
    overlaps: Array  # s_i . y_j, where pair i is no newer than pair j
    count: int  # pairs stored since the last restart
    gradient: Vector  # the last one
    projections: Array  # s_i . gradient
    products: Preconditioned | None = None


class Lbfgs(SteepestDescent):
    """The L-BFGS direction is scaled like a Newton step, so its search starts from 1."""

    def propose(self, state: DescentState, preconditioner: Preconditioner) -> tuple[Array, Any]:
        pairs = self.context.options.history or _PAIRS
        memory = Memory(self.space, preconditioner, pairs)
        known = state.memory if preconditioner is state.preconditioner else outdated(state.memory)
        history, _ = memory.learn(known, state.move, state.point.gradient)
        return memory.direction(history), history

    def first_guess(self, line: Line, move: Move | None) -> float | None:
        return 1.0


def outdated(history: History | None) -> History | None:
    """Return the history without the products that another preconditioner has entered."""
    return history and replace(history, products=None)


class Memory:
    """This is the arithmetic of a history of up to `pairs` pairs, under one preconditioner."""

    def __init__(self, space: Space, preconditioner: Preconditioner, pairs: int) -> None:
        self.space, self.pairs = space, pairs
        self.preconditioner, self.split = preconditioner, split(preconditioner)

    def learn(
        self, history: History | None, move: Move | None, gradient: Array
    ) -> tuple[History, float | None]:
        """Add the last move to the history, whose buffers are reused.

        The gradient's norm rides along, and is returned too unless there was no move.
        """
        if history is None or move is None:
            return self._empty(gradient), None
        space, count = self.space, history.count + 1
        newest = history.count % self.pairs  # It takes the place of the oldest.
        steps, changes = history.steps[:count], history.changes[:count]
        s = np.multiply(move.direction, move.step, out=steps[newest])
        y = np.subtract(gradient, history.gradient, out=changes[newest])

        unknown = [newest] if history.products else list(range(len(changes)))
        scaled = map(self.split.uncorrected, (changes[k] for k in unknown))
        (*projections, sy, square), with_scaled, means, gradient_mean = space.totals(
            space.partial_dots((steps, gradient), (s, y), (gradient, gradient)),
            np.concatenate([space.partial_dots((changes, z), (gradient, z)) for z in scaled]),
            np.concatenate([self.split.partial_projections(changes[k]) for k in unknown]),
            self.split.partial_projections(gradient),
        )
        products = self._updated(
            history.products,
            unknown,
            with_scaled.reshape(len(unknown), -1),
            means.reshape(len(unknown), gradient_mean.size),
            gradient_mean,
        )
        if not (sy > 0 and products.gram[newest, newest] > 0):
            return self._empty(gradient), square**0.5  # No curvature: rounding, or not convex here.

        overlaps, known = history.overlaps, history.projections.size
        overlaps[:known, newest] = projections[:known] - history.projections  # s.y = s.g - s.g_old
        overlaps[newest, newest] = sy
        learnt = replace(
            history,
            count=count,
            gradient=gradient,
            projections=np.array(projections),
            products=products,
        )
        return learnt, square**0.5

    def direction(self, history: History) -> Array:
        """Return minus the inverse Hessian times the history's gradient."""
        if history.products is None:
            return -self.preconditioner.solve(history.gradient)
        gram, with_gradient, means, gradient_mean = history.products
        size = history.projections.size
        order = np.arange(history.count - size, history.count) % self.pairs  # oldest first
        upper = np.triu(history.overlaps[np.ix_(order, order)])
        gamma = upper[-1, -1] / gram[order[-1], order[-1]]

        alphas, betas = both = np.empty((2, size))
        alphas[order] = np.linalg.solve(upper, history.projections[order])
        yp = gamma * (gram[:size, :size] @ alphas - with_gradient[:size])
        betas[order] = np.linalg.solve(upper.T, upper.diagonal() * alphas[order] + yp[order])
        alphas, betas = self.space.agreed(both)

        q = self.space.combine(alphas, history.changes[:size])
        q -= history.gradient
        q_mean = (alphas[:, None] * means[:size]).sum(axis=0) - gradient_mean
        p = self.split.corrected(self.split.uncorrected(q), q_mean)
        p *= float(gamma)
        p -= self.space.combine(betas, history.steps[:size])
        return p

    def _updated(
        self,
        old: Preconditioned | None,
        changed: list[int],
        with_scaled: Array,
        new_means: Array,
        gradient_mean: Array,
    ) -> Preconditioned:
        """Return the products, given those of D @ y with each y and g for the `changed` pairs."""
        size = with_scaled.shape[1] - 1
        gram, with_gradient = np.zeros((self.pairs, self.pairs)), np.zeros(self.pairs)
        means = np.zeros((self.pairs, gradient_mean.size))
        if old:
            gram[:], with_gradient[:], means[:] = old.gram, old.with_gradient, old.means
        means[changed] = new_means
        rows = self.space.agreed(
            with_scaled - new_means @ np.vstack([means[:size], gradient_mean]).T
        )
        gram[changed, :size] = rows[:, :size]
        gram[:size, changed] = rows[:, :size].T
        with_gradient[:size] += rows[0, :size]  # The gradient has grown by the newest y.
        with_gradient[changed] = rows[:, size]
        return Preconditioned(gram, with_gradient, means, gradient_mean)

    def _empty(self, gradient: Array) -> History:
        steps, changes = np.zeros((2, self.pairs, self.space.size), gradient.dtype)
        return History(
            steps=steps,
            changes=changes,
            overlaps=np.zeros((self.pairs, self.pairs)),
            count=0,
            gradient=gradient,
            projections=np.empty(0),
        )


def lbfgs(context: MethodContext) -> Method:
    """Build L-BFGS."""
    return Descent(context, Lbfgs(context))
