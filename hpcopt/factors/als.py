"""Alternating least squares and ALS-NCG (Hynes 2016, algorithms 5 and 6).

An iteration of ALS, P(x), solves for every user with the items fixed, and then for every item:

    u = inverse(sum of v v' + lambda n_u I) * (sum of rating * v),  over the user's ratings

ALS-NCG is NCG with that iteration as its preconditioner. With the gradient g,

    h = x - P(x),   beta = max(0, g . (h - h_old) / (g_old . h_old)),   p = beta p_old - h

and the step along p is the exact minimum of a quartic. Here the numerator of beta is as in the
thesis's equation 4.8.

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


@checkpointed
class AlsState(NamedTuple):
    point: FactorPoint
    direction: Vector | None = None  # p
    scaled: Vector | None = None  # h, the preconditioned gradient
    square: float = 0.0  # g . h


class Als:
    def __init__(self, context: MethodContext) -> None:
        options = context.options
        self.context = context
        self.objective: FactorObjective = context.objective
        self.solves = Solves(options.cg_steps, options.preconditioner != "none")

    def start(self, point: FactorPoint) -> AlsState:
        return AlsState(point)

    def step(self, state: AlsState) -> AlsState:
        following = self.iterate(state)
        before, after = state.point, following.point
        if after.w.dtype == np.float32 and not after.value < before.value * (
            1 - _LEAST_FLOAT32_GAIN
        ):
            better = after if after.value < before.value else before
            return AlsState(self.objective.at(better.w.astype(np.float64)))
        return following

    def iterate(self, state: AlsState) -> AlsState:
        return AlsState(self.objective.at(state.point.alternate(self.solves)))


class AlsNcg(Als):
    def iterate(self, state: AlsState) -> AlsState:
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
