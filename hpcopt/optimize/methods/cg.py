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
    precondition: Callable[[Array], Array],
    dot: Callable[[Array, Array], float],
    radius: float = math.inf,
    forcing: float = 0.1,
    max_products: int = 250,
) -> ModelStep:
    """Minimise g.s + s.H.s / 2 until the residual has shrunk by the factor `forcing`."""
    step = np.zeros_like(gradient)
    residual = -gradient
    direction = precondition(residual)
    rr = first_rr = dot(residual, direction)  # r.inverse(M).r
    # s.M.s, s.M.d and d.M.d follow from recurrences, so M itself is never needed.
    ss, sd, dd = 0.0, 0.0, rr
    decrease = 0.0
    for _ in range(max_products):
        if not forcing * forcing * first_rr < rr < math.inf:
            break
        product = hessian_times(direction)
        curvature = dot(direction, product)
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
        residual -= alpha * product
        ss = next_ss
        decrease += alpha * rr / 2

        preconditioned = precondition(residual)
        previous_rr = rr
        rr = dot(residual, preconditioned)
        beta = rr / previous_rr
        sd = beta * (sd + alpha * dd)
        dd = rr + beta * beta * dd
        direction *= beta
        direction += preconditioned
    return ModelStep(step, decrease, math.sqrt(ss), at_boundary=False)
