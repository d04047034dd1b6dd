"""Preconditioned conjugate gradients minimise a quadratic model within a trust region.

This is Steihaug's method (Lin et al. 2014, algorithm 1, with a preconditioner M added). For the
model g.s + s.H.s / 2, it starts from s = 0, r = -g and d = inverse(M) r, and repeats

    alpha = r.inverse(M).r / d.H.d
    s += alpha d,  r -= alpha H d
    d = inverse(M) r + beta d,  where beta is the new r.inverse(M).r over the old.

A step that would leave the region s.M.s <= radius^2, or a direction without positive curvature,
ends the iteration on the boundary.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpcopt.optimize.preconditioners import split
from hpcopt.optimize.protocols import Preconditioner
from hpcopt.parallel.space import Space

Array = np.ndarray


class ModelStep(NamedTuple):
    """A model step is an approximate minimiser of the quadratic model."""

    step: Array
    decrease: float  # that the model predicts
    length: float  # in the preconditioner's norm
    at_boundary: bool


def minimise_model(
    hessian_times: Callable[[Array], Array],
    gradient: Array,
    preconditioner: Preconditioner,
    space: Space,
    radius: float = math.inf,
    forcing: float = 0.1,
    max_products: int = 250,
) -> ModelStep:
    """Minimise g.s + s.H.s / 2 until the residual has shrunk by the factor `forcing`."""
    step = np.zeros_like(gradient)
    kind = _Residual if space.is_whole else _ShardedResidual
    residual = kind(-gradient, preconditioner, space)
    direction = residual.preconditioned.copy()
    first_rr = residual.square
    # s.M.s, s.M.d and d.M.d follow from recurrences, so M itself is never needed.
    ss, sd, dd = 0.0, 0.0, first_rr
    decrease = 0.0
    for _ in range(max_products):
        if not forcing * forcing * first_rr < residual.square < math.inf:
            break
        product = hessian_times(direction)
        curvature = residual.curvature(direction, product)
        rr = residual.square
        alpha = rr / curvature if curvature > 0 else math.inf

        next_ss = ss + alpha * (2 * sd + alpha * dd)
        if not next_ss < radius * radius:
            if radius == math.inf:  # No curvature and no region: let the line search decide.
                if ss:
                    return ModelStep(step, decrease, math.sqrt(ss), at_boundary=False)
                return ModelStep(direction, decrease, math.sqrt(dd), at_boundary=False)
            room = radius * radius - ss
            alpha = room / (sd + math.sqrt(sd * sd + dd * room))
            decrease += alpha * (rr - alpha * curvature / 2)
            return ModelStep(step + alpha * direction, decrease, radius, at_boundary=True)

        step += alpha * direction
        residual.subtract(alpha, product)
        ss = next_ss
        decrease += alpha * rr / 2

        beta = residual.square / rr
        sd = beta * (sd + alpha * dd)
        dd = residual.square + beta * beta * dd
        direction *= beta
        direction += residual.preconditioned
    return ModelStep(step, decrease, math.sqrt(ss), at_boundary=False)


class _Residual:
    """This is the residual r, with inverse(M) r and their product, the `square`."""

    def __init__(self, vector: Array, preconditioner: Preconditioner, space: Space) -> None:
        self.vector, self.preconditioner, self.space = vector, preconditioner, space
        self._precondition()

    def curvature(self, direction: Array, product: Array) -> float:
        return self.space.dot(direction, product)

    def subtract(self, alpha: float, product: Array) -> None:
        self.vector -= alpha * product
        self._precondition()

    def _precondition(self) -> None:
        self.preconditioned = self.preconditioner.solve(self.vector)
        self.square = self.space.dot(self.vector, self.preconditioned)


class _ShardedResidual(_Residual):
    """This residual takes one reduction for each product with the Hessian, instead of three.

    It predicts the next square from products that are known before alpha is, and corrects that
    in the next reduction (Chen and Carson 2020).
    """

    def curvature(self, direction: Array, product: Array) -> float:
        parts, z = split(self.preconditioner), self.preconditioned
        scaled = parts.uncorrected(product)
        pairs = (direction, product), (self.vector, z), (z, product), (scaled, product)
        sums, projections = self.space.totals(
            self.space.partial_dots(*pairs), parts.partial_projections(product)
        )
        curvature, square, self._overlap, product_square = sums.tolist()
        self.square = square if square > 0 else self.square
        self._product_square = product_square - math.fsum(projections**2)
        self._change = parts.corrected(scaled, projections)
        return curvature

    def subtract(self, alpha: float, product: Array) -> None:
        self.vector -= alpha * product
        self.preconditioned -= alpha * self._change
        self.square = max(
            0.0, self.square - alpha * (2 * self._overlap - alpha * self._product_square)
        )
