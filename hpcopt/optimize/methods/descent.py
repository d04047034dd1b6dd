"""Line-search methods: a direction times a search."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from hpcopt.optimize.line_search.wolfe import Wolfe
from hpcopt.optimize.method import MethodContext
from hpcopt.optimize.preconditioners import Identity
from hpcopt.optimize.protocols import Line, Point, Preconditioner
from hpcopt.optimize.state import checkpointed
from hpcopt.optimize.stopping import Stalled, is_no_worse
from hpcopt.parallel.space import Vector

Array = np.ndarray


@checkpointed
class Move(NamedTuple):
    """The last step taken."""

    direction: Vector
    step: float
    slope: float


@checkpointed
@dataclass(frozen=True)
class DescentState:
    point: Point
    iteration: int = 0
    preconditioner: Preconditioner = Identity()
    memory: Any = None  # the direction's own
    move: Move | None = None


class Direction(Protocol):
    def preconditioner(self, state: DescentState) -> Preconditioner:
        """The one to use for this iteration: the state's, or a new one."""

    def propose(self, state: DescentState, preconditioner: Preconditioner) -> tuple[Array, Any]:
        """A direction of descent, and what to remember."""

    def first_guess(self, line: Line, move: Move | None) -> float | None:
        """Where the search should start, if the direction has any idea."""


class Descent:
    def __init__(self, context: MethodContext, direction: Direction) -> None:
        self.search, self.direction = context.search, direction

    def start(self, point: Point) -> DescentState:
        return DescentState(point)

    def step(self, state: DescentState) -> DescentState:
        preconditioner = self.direction.preconditioner(state)
        direction, memory = self.direction.propose(state, preconditioner)
        line = state.point.along(direction)
        step = self.search(line, self.direction.first_guess(line, state.move))
        point = line.point(step)
        if not is_no_worse(point.value, line.value):
            point, step = self._retreat(line, step)
        move = Move(direction, step, line.slope)
        return DescentState(point, state.iteration + 1, preconditioner, memory, move)

    def _retreat(self, line: Line, step: float) -> tuple[Point, float]:
        """A polynomial cannot see a kink or a saturated row, so check its step by true values."""
        search = Wolfe(0.1)
        try:
            step = search(line, step / 2)
        finally:
            self.search.evaluations += search.evaluations
        point = line.point(step)
        if not is_no_worse(point.value, line.value):
            raise Stalled
        return point, step
