"""DANE averages the minimisers of FADL's nonlinear model with a proximal term, and has no search.

    d_p = argmin of fhat_p(w + d) + mu / 2 * |d|^2
    w += the mean of the d_p

It is due to Shamir, Srebro and Zhang (2014), and is called SSZ in Mahajan et al., section 4.6.
"""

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
    """DANE's state is its point, and mu as a multiple of the penalty."""

    point: Point
    iteration: int = 0
    proximity: float = _FIRST_PROXIMITY


class Dane:
    """DANE adapts its proximal term here, since a fixed one diverges when partitions are small.

    A step that would raise the objective is dropped and the term raised; a good one lowers it.
    """

    def __init__(self, context: MethodContext[PartitionedObjective]) -> None:
        self.objective = context.objective
        self.options = replace(context.options, approximation="nonlinear")

    def start(self, point: Point) -> DaneState:
        return DaneState(point)

    def step(self, state: DaneState) -> DaneState:
        """Try the averaged move, and keep it unless it raises the objective."""
        point, proximity = state.point, state.proximity
        ridge = self.objective.ridge * (1 + proximity)
        move = averaged_move(self.objective, point, self.options, ridge, state.iteration)
        trial = self.objective.at(point.w + move)
        if is_no_worse(trial.value, point.value):
            return DaneState(trial, state.iteration + 1, max(proximity / 1.5, _FIRST_PROXIMITY))
        if proximity > _MOST_PROXIMITY:
            raise Diverged
        return DaneState(point, state.iteration + 1, 4 * proximity)
