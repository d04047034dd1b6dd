"""A user's own function becomes an objective here, so that `minimize` can run any solver on it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcopt.errors import InputError
from hpcopt.optimize.preconditioners import Identity
from hpcopt.parallel.space import Space

Array = np.ndarray
ValueAndGradient = Callable[[Array], tuple[float, Array]]
HessianTimes = Callable[[Array, Array], Array]
Taylor = Callable[[Array, Array, int], Any]


class FunctionObjective:
    """The objective is the sum over the ranks of a user's function, of which nothing is known."""

    convexity = 0.0
    has_proof = False
    is_convex = False

    def __init__(
        self,
        function: ValueAndGradient,
        space: Space,
        hessian_times: HessianTimes | None,
        taylor: Taylor | None,
    ) -> None:
        self.function, self.hessian_times, self.space = function, hessian_times, space
        self.taylor = taylor
        self.passes = 0
        self.products = 0  # those of the passes that were Hessian-vector products

    def at(self, w: Array) -> FunctionPoint:
        gradient, value = self.summed(lambda: self.function(w.copy()), w.size)
        self.passes += 1
        return FunctionPoint(self, w, value, gradient)

    def summed(self, local: Callable[[], tuple[float, Array]], size: int) -> tuple[Array, float]:
        """Return the sums over the ranks of the vector and the value that `local` gives.

        A failure travels with the sum, so that no rank is left waiting for one that raised.
        """
        failure = None
        value, vector = 0.0, np.zeros(size)
        try:
            value, vector = _checked(local(), size)
        except Exception as error:
            failure = error
        sums = self.space.comm.sum(np.append(vector, [value, failure is not None]))
        vector, (value, failed) = sums[:size], sums[size:]
        if failed:
            causes = self.space.comm.gather(failure and repr(failure))
            rank, cause = next((rank, cause) for rank, cause in enumerate(causes) if cause)
            raise failure or RuntimeError(f"the function raised {cause} on rank {rank}")
        return vector, float(value)


@dataclass(frozen=True, eq=False)
class FunctionPoint:
    """A point holds the function's value and gradient at `w`. See `Point`."""

    objective: FunctionObjective
    w: Array
    value: float
    gradient: Array

    def hessian_times(self, v: Array) -> Array:
        product = self.objective.hessian_times
        assert product, "minimize refuses such a solver without one"
        self.objective.products += 1
        self.objective.passes += 1
        vector, _ = self.objective.summed(lambda: (0.0, product(self.w.copy(), v.copy())), v.size)
        return vector

    def preconditioner(self, dtype: type, thorough: bool) -> Identity:
        return Identity()

    def excess(self, gradient_norm: float, wanted: float) -> float:
        return np.inf

    def along(self, direction: Array) -> FunctionLine:
        return FunctionLine(self, direction)


class FunctionLine:
    """A line of a user's function has Taylor terms if the user supplies them. See `Line`.

    A value and a slope take an evaluation, and the accepted step reuses the last one.
    """

    smooth = True

    def __init__(self, start: FunctionPoint, direction: Array) -> None:
        self.start, self.direction = start, direction
        self.value = start.value
        self.space = start.objective.space
        self.slope = self.space.dot(start.gradient, direction)
        self.length = self.space.norm(direction)
        self._last_step, self._last_point = 0.0, start

    def taylor(self, step: float, degree: int) -> list[float]:
        objective = self.start.objective
        if degree > 1:
            taylor, w = objective.taylor, self.start.w + step * self.direction
            assert taylor, "minimize takes the Wolfe search without one"
            terms, _ = objective.summed(
                lambda: (0.0, taylor(w, self.direction.copy(), degree)), degree + 1
            )
            terms[0] -= self.value
            return terms.tolist()
        point = self.point(step)
        return [point.value - self.value, self.space.dot(point.gradient, self.direction)]

    def point(self, step: float) -> FunctionPoint:
        if step != self._last_step:
            self._last_point = self.start.objective.at(self.start.w + step * self.direction)
            self._last_step = step
        return self._last_point

    estimate = point


def _checked(result: tuple[float, Array], size: int) -> tuple[float, Array]:
    """Return the user's result as a float and a vector, or refuse one of the wrong form."""
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise InputError("the function must return a pair: its value and its gradient.")
    vector = np.array(result[1], np.float64)
    if vector.shape != (size,):
        raise InputError(
            f"the function gave a vector of shape {vector.shape}, not of {size} numbers."
        )
    return float(result[0]), vector
