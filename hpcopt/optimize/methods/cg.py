"""Preconditioned conjugate gradients on a quadratic model, within a trust region (Steihaug)."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Array = np.ndarray


class ModelStep(NamedTuple):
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
    """Minimise g.s + s.H.s / 2 until the residual has shrunk by `forcing`."""
    step, residual = np.zeros_like(gradient), -gradient
    direction = precondition(residual)
    square = first_square = dot(residual, direction)
    # Inner products of step and direction under the preconditioner follow from recurrences.
    ss, sd, dd, decrease = 0.0, 0.0, square, 0.0
    for _ in range(max_products):
        if not forcing * forcing * first_square < square < math.inf:
            break
        image = hessian_times(direction)
        curvature = dot(direction, image)
        alpha = square / curvature if curvature > 0 else math.inf
        if not ss + alpha * (2 * sd + alpha * dd) < radius * radius:
            if radius == math.inf:  # No curvature and no region: let the line search decide.
                return ModelStep(step if ss else direction, decrease, math.sqrt(ss or dd), False)
            room = radius * radius - ss
            alpha = room / (sd + math.sqrt(sd * sd + dd * room))
            decrease += alpha * (square - alpha * curvature / 2)
            return ModelStep(step + alpha * direction, decrease, radius, True)
        step += alpha * direction
        residual -= alpha * image
        ss += alpha * (2 * sd + alpha * dd)
        decrease += alpha * square / 2
        scaled = precondition(residual)
        square, previous = dot(residual, scaled), square
        beta = square / previous
        sd, dd = beta * (sd + alpha * dd), square + beta * beta * dd
        direction *= beta
        direction += scaled
    return ModelStep(step, decrease, math.sqrt(ss), False)
