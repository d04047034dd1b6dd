"""Running one method until it stalls, and then another."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpcopt.optimize.method import Method, MethodContext
from hpcopt.optimize.protocols import Point
from hpcopt.optimize.state import State, checkpointed
from hpcopt.optimize.stopping import Stalled


@checkpointed
class FallbackState(NamedTuple):
    inner: State
    fell_back: bool

    @property
    def point(self) -> Point:
        return self.inner.point


class Fallback:
    """Float32 gives out on extreme scales and near very tight targets; float64 then finishes."""

    def __init__(self, first: Method, second: Method) -> None:
        self.first, self.second = first, second

    def start(self, point: Point) -> FallbackState:
        return FallbackState(self.first.start(point), False)

    def step(self, state: FallbackState) -> FallbackState:
        if state.fell_back:
            return FallbackState(self.second.step(state.inner), True)
        try:
            return FallbackState(self.first.step(state.inner), False)
        except Stalled:
            return FallbackState(self.second.step(self.second.start(state.point)), True)


def in_best_precision(context: MethodContext, build: Callable[[type], Method]) -> Method:
    """Build a method in float64 or, where the options allow, in float32 with float64 behind it."""
    exact = build(np.float64)
    return Fallback(build(np.float32), exact) if context.options.float32 else exact
