"""What the driver needs of a method: a step from one explicit state to the next."""

from __future__ import annotations

from typing import Any, Protocol

from hpcopt.objectives.protocols import Point
from hpcopt.solvers.stopping import StopReason

# Objectives that differ by less than this share of their size differ by rounding.
ROUNDING = 1e-12


class Stalled(Exception):
    """The method can make no more progress in its precision. All ranks raise it together."""

    reason = StopReason.ROUNDING


class Diverged(Stalled):
    reason = StopReason.DIVERGED


class State(Protocol):
    @property
    def point(self) -> Point: ...


class Method(Protocol):
    def start(self, point: Point) -> Any:
        """The first state."""

    def step(self, state: Any) -> Any:
        """The next state. It may reuse the buffers of the one it is given."""


def is_no_worse(new: float, old: float) -> bool:
    return new <= old + ROUNDING * abs(old)
