"""These protocols are all that a solver knows of an objective.

Every call is collective over the ranks. Vectors are NumPy arrays that may be shards, so inner
products go through `objective.space`. An answer has the precision of the vector passed in.
"""

from __future__ import annotations

from typing import Protocol

import numpy as np

from hpcopt.parallel.space import Space

Array = np.ndarray


class Objective(Protocol):
    """An objective is a function f to minimise, which can be evaluated at any weights."""

    space: Space
    passes: int  # over the data, so far

    @property
    def convexity(self) -> float:
        """Return the least curvature in any penalised weight, or 0 if none is known."""

    @property
    def is_convex(self) -> bool:
        """Return whether the objective is known to be convex along every line."""

    @property
    def has_proof(self) -> bool:
        """Return whether a point can prove how near the optimum it is. See `Point.excess`."""

    def at(self, w: Array) -> Point:
        """Evaluate the objective and its gradient at `w`."""


class FirstOrderPoint(Protocol):
    """A first-order point has all that a line search and a gradient method need."""

    @property
    def value(self) -> float: ...

    @property
    def gradient(self) -> Array: ...

    def along(self, direction: Array) -> Line:
        """Return the objective restricted to the line from here along `direction`."""


class Point(FirstOrderPoint, Protocol):
    """A point is the objective evaluated at the weights `w`, with its curvature there."""

    @property
    def w(self) -> Array: ...

    def hessian_times(self, v: Array) -> Array:
        """Return the product of the Hessian at this point with `v`."""

    def preconditioner(self, dtype: type, thorough: bool) -> Preconditioner:
        """Build one from the Hessian's diagonal or, if `thorough`, the best that is affordable."""

    def excess(self, gradient_norm: float, wanted: float) -> float:
        """Return a proved bound on f - f*, or infinity.

        A proof that takes a pass over the data is tried only if it may come out below `wanted`.
        """


class Line(Protocol):
    """A line is the objective as a function of the step: phi(t) = f(w + t * direction)."""

    direction: Array
    value: float  # phi(0)
    smooth: bool  # whether a Taylor polynomial's last terms tell how far it can be trusted

    @property
    def slope(self) -> float:
        """Return phi'(0)."""

    @property
    def length(self) -> float:
        """Return the norm of the direction."""

    def taylor(self, step: float, degree: int) -> list[float]:
        """Return the Taylor coefficients of phi(step + t) - phi(0), from the constant term up."""

    def point(self, step: float) -> Point:
        """Return the point at this step, evaluated in full."""

    def estimate(self, step: float) -> FirstOrderPoint:
        """Return the point there as cheaply as the line can, for inner iterations only."""


class Preconditioner(Protocol):
    """A preconditioner is a cheap, positive definite stand-in for the Hessian."""

    @property
    def is_costly(self) -> bool:
        """Return whether building another takes many passes' time."""

    def solve(self, v: Array) -> Array:
        """Return a new vector near `inverse(Hessian) @ v`."""
