"""A descent method repeats w += t p (Mahajan et al., algorithm 1).

A `Direction` proposes p, and a line search chooses t. Any direction combines with any search.
"""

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
    """A move is the last step taken: the weights changed by `step * direction`."""

    direction: Vector
    step: float
    slope: float  # of the objective along the direction, before the step


@checkpointed
@dataclass(frozen=True)
class DescentState:
    """The state of a descent method is its point, its last move and what it has learnt."""

    point: Point
    iteration: int = 0
    preconditioner: Preconditioner = Identity()
    memory: Any = None  # the direction's own
    move: Move | None = None


class Direction(Protocol):
    """A direction is the part in which gradient descent, NCG, L-BFGS and the others differ."""

    def preconditioner(self, state: DescentState) -> Preconditioner:
        """Return the preconditioner for this iteration: the state's, or a new one."""

    def propose(self, state: DescentState, preconditioner: Preconditioner) -> tuple[Array, Any]:
        """Return a direction of descent, and the `memory` for the next state."""

    def first_guess(self, line: Line, move: Move | None) -> float | None:
        """Return the step at which the search should start, or None to leave that to it."""


class Descent:
    """Descent makes a method of a direction and the context's line search."""

    def __init__(self, context: MethodContext, direction: Direction) -> None:
        self.search, self.direction = context.search, direction

    def start(self, point: Point) -> DescentState:
        return DescentState(point)

    def step(self, state: DescentState) -> DescentState:
        """Propose a direction, search along it, and move there."""
        preconditioner = self.direction.preconditioner(state)
        direction, memory = self.direction.propose(state, preconditioner)
        line = state.point.along(direction)
        step = self.search(line, self.direction.first_guess(line, state.move))
        point = self.arrive(state, line, step)
        if not is_no_worse(point.value, line.value):
            point, step = self._search_again(line, step)
        return DescentState(
            point=point,
            iteration=state.iteration + 1,
            preconditioner=preconditioner,
            memory=memory,
            move=Move(direction, step, line.slope),
        )

    def arrive(self, state: DescentState, line: Line, step: float) -> Point:
        """Return the point at which a step from the state's point ends."""
        return line.point(step)

    def _search_again(self, line: Line, step: float) -> tuple[Point, float]:
        """Replace a step that raised the objective, by a Wolfe search on true values.

        A Taylor polynomial cannot see a nonsmooth point or a saturated row ahead of it.
        """
        search = Wolfe(curvature=0.1)
        try:
            step = search(line, step / 2)
        finally:
            self.search.evaluations += search.evaluations
        point = line.point(step)
        if not is_no_worse(point.value, line.value):
            raise Stalled
        return point, step
