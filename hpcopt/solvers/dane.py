"""DANE (Shamir, Srebro and Zhang): FADL's nonlinear model with a proximal term, and no search."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from hpcopt.objectives.linear import LinearPoint
from hpcopt.objectives.protocols import Point
from hpcopt.objectives.space import Vector
from hpcopt.solvers.fadl import averaged_move
from hpcopt.solvers.method import Diverged, is_no_worse
from hpcopt.solvers.settings import Context

_FIRST_PROXIMITY = 3.0  # times the penalty, as its authors advise
_MOST_PROXIMITY = 1e9
_STEADY = 3  # After so many good steps, a bad one is blamed on the momentum.


class DaneState(NamedTuple):
    point: Point
    iteration: int = 0
    proximity: float = _FIRST_PROXIMITY
    move: Vector | None = None  # the last one, unless it was dropped
    streak: int = 0  # moves since then


class Dane:
    """With a fixed proximal term it diverges when partitions are small, so the term adapts.

    A step that would raise the objective is dropped and the term raised; a good one lowers it.
    A large term makes the steps short, and momentum wins much of that back.
    """

    def __init__(self, context: Context) -> None:
        self.settings = replace(context.settings, approximation="nonlinear")

    def start(self, point: Point) -> DaneState:
        return DaneState(point)

    def step(self, state: DaneState) -> DaneState:
        point, proximity = state.point, state.proximity
        assert isinstance(point, LinearPoint)
        ridge = point.objective.ridge * (1 + proximity)
        move = averaged_move(point, self.settings, ridge, state.iteration)
        if state.move is not None and proximity > _FIRST_PROXIMITY:
            move += state.streak / (state.streak + 3) * state.move
        trial = point.objective.at(point.w + move)
        if is_no_worse(trial.value, point.value):
            if state.streak < _STEADY:
                proximity = max(proximity / 1.5, _FIRST_PROXIMITY)
            return DaneState(trial, state.iteration + 1, proximity, move, state.streak + 1)
        if state.streak > _STEADY:
            return DaneState(point, state.iteration + 1, proximity)
        if proximity > _MOST_PROXIMITY:
            raise Diverged
        return DaneState(point, state.iteration + 1, 4 * proximity)
