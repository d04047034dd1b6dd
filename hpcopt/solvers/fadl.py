"""FADL (Mahajan et al., algorithm 2) with the quadratic approximation."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from hpcopt.objectives.linear import LinearObjective, LinearPoint, LocalPoint
from hpcopt.objectives.protocols import Line, Preconditioner
from hpcopt.solvers.conjugate import minimise_model
from hpcopt.solvers.descent import DescentState, Move
from hpcopt.solvers.settings import Context

Array = np.ndarray

_LOCAL_STEPS = 10


class Fadl:
    """Each partition takes its own Hessian, times the number of partitions, for everyone's."""

    def __init__(self, context: Context) -> None:
        assert isinstance(context.objective, LinearObjective)
        self.copies, self.ridge = context.objective.partitions.count, context.objective.ridge
        self.precondition = context.settings.preconditioner != "none"

    def preconditioner(self, state: DescentState) -> Preconditioner:
        return state.preconditioner

    def propose(self, state: DescentState, preconditioner: Preconditioner) -> tuple[Array, Any]:
        assert isinstance(state.point, LinearPoint)
        task = partial(_local_direction, self.copies, self.ridge, self.precondition)
        return state.point.sum_local(task, state.point.gradient) / self.copies, None

    def first_guess(self, line: Line, move: Move | None) -> float | None:
        return 1.0


def _local_direction(
    copies: int, ridge: float, precondition: bool, local: LocalPoint, gradient: Array
) -> Array:
    diagonal = ridge + copies * local.hessian_diagonal(np.float64) if precondition else 1.0
    return minimise_model(
        lambda v: ridge * v + copies * local.hessian_times(v),
        gradient,
        lambda v: v / diagonal,
        lambda a, b: float(np.dot(a, b)),
        forcing=0.01,
        max_products=_LOCAL_STEPS,
    ).step
