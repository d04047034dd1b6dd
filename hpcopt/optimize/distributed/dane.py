"""DANE (Shamir, Srebro and Zhang): FADL's nonlinear model with a proximal term, and no search."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from hpcopt.optimize.distributed.fadl import averaged_move
from hpcopt.optimize.distributed.protocols import PartitionedObjective
from hpcopt.optimize.method import MethodContext
from hpcopt.optimize.protocols import Point
from hpcopt.optimize.state import checkpointed
from hpcopt.optimize.stopping import Diverged, is_no_worse

_FIRST_PROXIMITY = 3.0  # times the penalty, as its authors advise
_MOST_PROXIMITY = 1e9


@checkpointed
class DaneState(NamedTuple):
    point: Point
    iteration: int = 0
    proximity: float = _FIRST_PROXIMITY


class Dane:
    """With a fixed proximal term it diverges when partitions are small, so the term adapts.

    A step that would raise the objective is dropped and the term raised; a good one lowers it.
    """

    def __init__(self, context: MethodContext[PartitionedObjective]) -> None:
        self.objective = context.objective
        self.options = replace(context.options, approximation="nonlinear")

    def start(self, point: Point) -> DaneState:
        return DaneState(point)

    def step(self, state: DaneState) -> DaneState:
        point, proximity = state.point, state.proximity
        ridge = self.objective.ridge * (1 + proximity)
        trial = self.objective.at(
            point.w + averaged_move(self.objective, point, self.options, ridge, state.iteration)
        )
        if is_no_worse(trial.value, point.value):
            return DaneState(trial, state.iteration + 1, max(proximity / 1.5, _FIRST_PROXIMITY))
        if proximity > _MOST_PROXIMITY:
            raise Diverged
        return DaneState(point, state.iteration + 1, 4 * proximity)
