"""Running one method until it stalls, and then another."""

from __future__ import annotations

from typing import NamedTuple

from hpcopt.objectives.protocols import Point
from hpcopt.solvers.method import Method, Stalled, State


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
