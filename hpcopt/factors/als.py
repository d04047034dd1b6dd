"""Alternating least squares and ALS-NCG (Hynes 2016, algorithms 5 and 6).

An iteration of ALS, P(x), solves for every user with the items fixed, and then for every item:

    u = inverse(sum of v v' + lambda n_u I) * (sum of rating * v),  over the user's ratings

ALS-NCG is NCG with that iteration as its preconditioner. With the gradient g,

    h = x - P(x),   beta = max(0, g . (h - h_old) / (g_old . h_old)),   p = beta p_old - h

and the step along p is the exact minimum of a quartic. That beta is the thesis's equation 4.8.

A solve may begin in float32. It goes on in float64 once an iteration gains too little for that.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpcopt.factors.objective import FactorObjective, FactorPoint, Solves
from hpcopt.optimize.method import MethodContext
from hpcopt.optimize.state import checkpointed
from hpcopt.optimize.stopping import Stalled
from hpcopt.parallel.space import Vector

_LEAST_FLOAT32_GAIN = 1e-6  # as a share of the objective
# The first iterations on implicit ratings turn the vectors so far that a line is a poor guide.
_PLAIN_IMPLICIT_STEPS = 3


@checkpointed
class AlsState(NamedTuple):
    """The state is a point and, for ALS-NCG, what the next direction needs of the last."""

    point: FactorPoint
    direction: Vector | None = None  # p
    scaled: Vector | None = None  # h, the preconditioned gradient
    square: float = 0.0  # g . h
    plain_steps: int = 0  # the iterations of ALS that are still to come before NCG begins


class Als:
    """This method solves for all users and then for all items, again and again."""

    def __init__(self, context: MethodContext) -> None:
        options = context.options
        self.context = context
        self.objective: FactorObjective = context.objective
        self.solves = Solves(options.cg_steps, options.preconditioner != "none")

    def start(self, point: FactorPoint) -> AlsState:
        return AlsState(point)

    def step(self, state: AlsState) -> AlsState:
        """Take one iteration, and change to float64 if float32 has done what it can."""
        following = self.iterate(state)
        before, after = state.point, following.point
        has_gained = after.value < before.value * (1 - _LEAST_FLOAT32_GAIN)
        if has_gained or after.w.dtype == np.float64:
            return following
        better = after if after.value < before.value else before
        return AlsState(self.objective.at(better.w.astype(np.float64)))

    def iterate(self, state: AlsState) -> AlsState:
        return AlsState(self.objective.at(state.point.alternate(self.solves)))


class AlsNcg(Als):
    """This method searches along conjugate directions that are made of the steps of ALS."""

    def start(self, point: FactorPoint) -> AlsState:
        is_implicit = self.objective.problem.is_implicit
        return AlsState(point, plain_steps=_PLAIN_IMPLICIT_STEPS if is_implicit else 0)

    def iterate(self, state: AlsState) -> AlsState:
        if state.plain_steps:
            return super().iterate(state)._replace(plain_steps=state.plain_steps - 1)
        point, space = state.point, self.objective.space
        alternated = point.alternate(self.solves)
        scaled = space.add(point.w, -1, alternated)
        square = space.dot(point.gradient, scaled)
        if state.scaled is not None and state.direction is not None and state.square > 0:
            beta = (square - space.dot(point.gradient, state.scaled)) / state.square
            direction = space.add(scaled, -max(0.0, beta), state.direction)
            np.negative(direction, out=direction)
        else:
            direction = -scaled
        self.context.search.evaluations += 1
        step = point.best_step(direction)
        if step:
            reached = self.objective.at(space.add(point.w, step, direction))
            return AlsState(reached, direction, scaled, square)
        if state.direction is None and point.w.dtype == np.float64:
            raise Stalled
        return AlsState(point)
