"""A fallback runs one method until it stalls, and then another from the same point."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpcopt.optimize.method import Method, MethodContext
from hpcopt.optimize.protocols import Point
from hpcopt.optimize.state import DualState, State, checkpointed
from hpcopt.optimize.stopping import Stalled


@checkpointed
class FallbackState(NamedTuple):
    """The state of a fallback is that of whichever method is running."""

    inner: State
    fell_back: bool

    @property
    def point(self) -> Point:
        return self.inner.point

    @property
    def lower_bound(self) -> float:
        return self.inner.lower_bound if isinstance(self.inner, DualState) else -np.inf


class Fallback:
    """A fallback lets a robust method finish what a fast one has begun.

    Float32 gives out on extreme scales and near very tight targets, and float64 then takes over.
    """

    def __init__(self, first: Method, second: Method) -> None:
        self.first, self.second = first, second

    def start(self, point: Point) -> FallbackState:
        return FallbackState(self.first.start(point), fell_back=False)

    def step(self, state: FallbackState) -> FallbackState:
        """Take a step of the first method or, once that has stalled, of the second."""
        if state.fell_back:
            return FallbackState(self.second.step(state.inner), fell_back=True)
        try:
            return FallbackState(self.first.step(state.inner), fell_back=False)
        except Stalled:
            return FallbackState(self.second.step(self.second.start(state.point)), fell_back=True)


def in_best_precision(context: MethodContext, build: Callable[[type], Method]) -> Method:
    """Build a method in float64 or, where the options allow, in float32 with float64 behind it."""
    exact = build(np.float64)
    return Fallback(build(np.float32), exact) if context.options.float32 else exact
