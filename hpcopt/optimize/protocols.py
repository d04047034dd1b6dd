"""The seam between solvers and objectives. Every call is collective over the ranks.

Vectors are NumPy arrays that may be shards, so inner products go through `objective.space`.
An answer has the precision of the vector passed in.
"""

from __future__ import annotations

from typing import Protocol

import numpy as np

from hpcopt.parallel.space import Space

Array = np.ndarray


class Objective(Protocol):
    space: Space
    passes: int  # over the data, so far

    @property
    def convexity(self) -> float:
        """The least curvature in any penalised weight; 0 if none is known."""

    @property
    def is_convex(self) -> bool:
        """Return whether the objective is known to be convex along every line."""

    @property
    def has_proof(self) -> bool: ...

    def at(self, w: Array) -> Point: ...


class FirstOrderPoint(Protocol):
    """All that a line search and a first-order direction need of a point."""

    @property
    def value(self) -> float: ...

    @property
    def gradient(self) -> Array: ...

    def along(self, direction: Array) -> Line: ...


class Point(FirstOrderPoint, Protocol):
    @property
    def w(self) -> Array: ...

    def hessian_times(self, v: Array) -> Array: ...

    def preconditioner(self, dtype: type, thorough: bool) -> Preconditioner:
        """From the Hessian's diagonal or, if `thorough`, the best that the data's shape affords."""

    def excess(self, gradient_norm: float, wanted: float) -> float:
        """A proved bound on f - f*, or infinity.

        A proof that takes a pass over the data is tried only if it may come out below `wanted`.
        """


class Line(Protocol):
    """phi(t) = f(w + t * direction)"""

    direction: Array
    value: float  # phi(0)
    slope: float  # phi'(0)
    length: float  # of the direction
    smooth: bool  # whether a Taylor polynomial's last terms tell how far it can be trusted

    def taylor(self, step: float, degree: int) -> list[float]:
        """The coefficients of phi(step + t) - phi(0), from the constant term up."""

    def point(self, step: float) -> Point: ...

    def estimate(self, step: float) -> FirstOrderPoint:
        """The point there as cheaply as the line can tell, for inner iterations only."""


class Preconditioner(Protocol):
    @property
    def is_costly(self) -> bool:
        """Whether building another takes many passes' time."""

    def solve(self, v: Array) -> Array:
        """A new vector near `inverse(Hessian) @ v`."""
