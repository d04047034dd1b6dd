"""Alternating least squares, and NCG with it as a preconditioner (Hynes, algorithms 5 and 6)."""

from __future__ import annotations

from typing import Any, NamedTuple

from hpcopt.factors.objective import FactorObjective, FactorPoint
from hpcopt.optimize.method import MethodContext
from hpcopt.optimize.state import checkpointed
from hpcopt.optimize.stopping import Stalled
from hpcopt.parallel.space import Vector


@checkpointed
class AlsState(NamedTuple):
    point: FactorPoint
    direction: Vector | None = None
    scaled: Vector | None = None  # the last preconditioned gradient
    square: float = 0.0  # its product with the last gradient


class Als:
    def __init__(self, context: MethodContext) -> None:
        self.objective: FactorObjective = context.objective
        self.context, options = context, context.options
        self.solves = options.cg_steps, options.preconditioner != "none"

    def start(self, point: Any) -> AlsState:
        return AlsState(point)

    def step(self, state: AlsState) -> AlsState:
        return AlsState(self.objective.at(self.objective.alternate(state.point.w, *self.solves)))


class AlsNcg(Als):
    def step(self, state: AlsState) -> AlsState:
        point, space = state.point, self.objective.space
        scaled = point.w - self.objective.alternate(point.w, *self.solves)
        square, direction = space.dot(point.gradient, scaled), -scaled
        if state.scaled is not None and state.direction is not None and state.square > 0:
            beta = (square - space.dot(point.gradient, state.scaled)) / state.square
            direction += max(0.0, beta) * state.direction
        self.context.search.evaluations += 1
        if not (step := point.best_step(direction)):
            if state.direction is None:
                raise Stalled
            return AlsState(point)
        return AlsState(self.objective.at(point.w + step * direction), direction, scaled, square)
