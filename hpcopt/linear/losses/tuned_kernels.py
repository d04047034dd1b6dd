"""These hand-tuned kernels serve the most used losses, and those with no smooth formula.

`*_derivatives` and `*_taylor` are the methods of those names in `Loss`. The tests compare them with
the kernels that are derived from the formulas.
"""

from __future__ import annotations

import math

import numpy as np

from hpcopt.kernels.jit import helper, kernel
from hpcopt.linear.losses.derived.kernels import exp

Array = np.ndarray

MAX_DEGREE = 6

_ATANH_SERIES = np.array([1 / k for k in range(33, 0, -2)])


@helper
def _log1p(e: float) -> float:
    """Return log(1 + e) for 0 <= e <= 1, as 2 atanh(e / (2 + e))."""
    s = e / (2 + e)
    total = 0.0
    for i in range(_ATANH_SERIES.size):
        total = total * (s * s) + _ATANH_SERIES[i]
    return 2 * s * total


@helper
def _logistic(m: float) -> tuple[float, float, float]:
    """Return log(1 + exp(-m)), p = 1 / (1 + exp(m)) and p (1 - p), all without cancellation."""
    e = exp(-abs(m))
    large = 1 / (1 + e)
    small = e * large
    return _log1p(e) + (-m if m < 0 else 0.0), large if m < 0 else small, small * large


@kernel
def logistic_derivatives(
    margins: Array, targets: Array, costs: Array, slopes: Array, curvatures: Array
) -> float:
    total = 0.0
    for i in range(margins.size):
        loss, p, q = _logistic(targets[i] * margins[i])
        total += costs[i] * loss
        slopes[i] = -costs[i] * targets[i] * p
        curvatures[i] = costs[i] * q
    return total


@kernel
def logistic_taylor(
    margins: Array, changes: Array, step: float, targets: Array, costs: Array
) -> tuple[float, ...]:
    c0 = c1 = c2 = c3 = c4 = c5 = c6 = 0.0
    for i in range(margins.size):
        loss, p, q = _logistic(targets[i] * (margins[i] + step * changes[i]))
        u = -targets[i] * changes[i]
        even = costs[i] * q * u * u
        odd = even * u * (1 - 2 * p)
        c0 += costs[i] * loss
        c1 += costs[i] * p * u
        c2 += even
        c3 += odd
        c4 += even * u * u * (1 - 6 * q)
        c5 += odd * u * u * (1 - 12 * q)
        c6 += even * u * u * u * u * (1 - 30 * q + 120 * q * q)
    return c0, c1, c2 / 2, c3 / 6, c4 / 24, c5 / 120, c6 / 720


@kernel
def squared_hinge_derivatives(
    margins: Array, targets: Array, costs: Array, slopes: Array, curvatures: Array
) -> float:
    total = 0.0
    for i in range(margins.size):
        shortfall = 1 - targets[i] * margins[i]
        cost = costs[i] if shortfall > 0 else 0.0
        total += cost * shortfall * shortfall
        slopes[i] = -2 * cost * targets[i] * shortfall
        curvatures[i] = 2 * cost
    return total


@kernel
def squared_hinge_taylor(
    margins: Array, changes: Array, step: float, targets: Array, costs: Array
) -> tuple[float, ...]:
    c0 = c1 = c2 = 0.0
    for i in range(margins.size):
        shortfall = 1 - targets[i] * (margins[i] + step * changes[i])
        cost = costs[i] if shortfall > 0 else 0.0
        c0 += cost * shortfall * shortfall
        c1 -= cost * shortfall * targets[i] * changes[i]
        c2 += cost * changes[i] * changes[i]
    return c0, 2 * c1, c2, 0.0, 0.0, 0.0, 0.0


@helper
def _ramp(sharpness: float, margin: float, target: float) -> tuple[float, float, float]:
    """Return the value, slope and curvature of a hinge at |target|, rounded over 1 / sharpness."""
    shortfall = abs(target) - np.sign(target) * margin
    share = min(max(sharpness * shortfall, 0.0), 1.0)
    curvature = sharpness if 0 < share < 1 else 0.0
    return share * (shortfall - share / (2 * sharpness)), -np.sign(target) * share, curvature


@kernel
def ramp_derivatives(
    sharpness: float, margins: Array, targets: Array, costs: Array, slopes: Array, curvatures: Array
) -> float:
    total = 0.0
    for i in range(margins.size):
        loss, slope, curvature = _ramp(sharpness, margins[i], targets[i])
        total += costs[i] * loss
        slopes[i], curvatures[i] = costs[i] * slope, costs[i] * curvature
    return total


@kernel
def ramp_taylor(
    sharpness: float, margins: Array, changes: Array, step: float, targets: Array, costs: Array
) -> tuple[float, ...]:
    c0 = c1 = c2 = 0.0
    for i in range(margins.size):
        loss, slope, curvature = _ramp(sharpness, margins[i] + step * changes[i], targets[i])
        c0 += costs[i] * loss
        c1 += costs[i] * slope * changes[i]
        c2 += costs[i] * curvature * changes[i] * changes[i]
    return c0, c1, c2 / 2, 0.0, 0.0, 0.0, 0.0


@kernel
def squared_derivatives(
    epsilon: float, margins: Array, targets: Array, costs: Array, slopes: Array, curvatures: Array
) -> float:
    total = 0.0
    for i in range(margins.size):
        error = margins[i] - targets[i]
        cost = 0.0 if abs(error) < epsilon else costs[i]
        error -= epsilon if error > 0 else -epsilon
        total += cost * error * error
        slopes[i] = 2 * cost * error
        curvatures[i] = 2 * cost
    return total


@kernel
def squared_taylor(
    epsilon: float, margins: Array, changes: Array, step: float, targets: Array, costs: Array
) -> tuple[float, ...]:
    c0 = c1 = c2 = 0.0
    for i in range(margins.size):
        error = margins[i] + step * changes[i] - targets[i]
        cost = 0.0 if abs(error) < epsilon else costs[i]
        error -= epsilon if error > 0 else -epsilon
        c0 += cost * error * error
        c1 += cost * error * changes[i]
        c2 += cost * changes[i] * changes[i]
    return c0, 2 * c1, c2, 0.0, 0.0, 0.0, 0.0


@helper
def _insensitive(
    epsilon: float, sharpness: float, margin: float, target: float
) -> tuple[float, float, float]:
    """Return the value, slope and curvature of a rounded hinge on either side of the target."""
    excess, side = abs(margin - target) - epsilon, 1.0 if margin > target else -1.0
    share = min(max(sharpness * excess, 0.0), 1.0)
    curvature = sharpness if excess >= 0 and share < 1 else 0.0
    return share * (excess - share / (2 * sharpness)), side * share, curvature


@kernel
def insensitive_derivatives(
    epsilon: float, sharpness: float,
    margins: Array, targets: Array, costs: Array, slopes: Array, curvatures: Array,
) -> float:  # fmt: skip
    total = 0.0
    for i in range(margins.size):
        loss, slope, curvature = _insensitive(epsilon, sharpness, margins[i], targets[i])
        total += costs[i] * loss
        slopes[i], curvatures[i] = costs[i] * slope, costs[i] * curvature
    return total


@kernel
def insensitive_taylor(
    epsilon: float, sharpness: float,
    margins: Array, changes: Array, step: float, targets: Array, costs: Array,
) -> tuple[float, ...]:  # fmt: skip
    c0 = c1 = c2 = 0.0
    for i in range(margins.size):
        margin = margins[i] + step * changes[i]
        loss, slope, curvature = _insensitive(epsilon, sharpness, margin, targets[i])
        c0 += costs[i] * loss
        c1 += costs[i] * slope * changes[i]
        c2 += costs[i] * curvature * changes[i] * changes[i]
    return c0, c1, c2 / 2, 0.0, 0.0, 0.0, 0.0


@helper
def _softmax(classes: int, margins: Array, targets: Array, costs: Array, shares: Array) -> float:
    """Return the summed loss. A row has `classes` entries; `shares` gets their probabilities."""
    total, size = 0.0, np.uint64(classes)
    for row in range(margins.size // classes):
        first = top = np.uint64(row * classes)
        for k in range(first, first + size):
            top = np.uint64(k) if margins[k] > margins[top] else top
        for k in range(first, first + size):
            shares[k] = margins[top] - margins[k]
            total += costs[k] * targets[k] * shares[k]
        shares[top] = np.inf  # Left out of the sum, which keeps a tiny loss accurate.
    for i in range(shares.size):
        shares[i] = exp(-shares[i]) if shares[i] < np.inf else -1.0
    for row in range(margins.size // classes):
        first, others = np.uint64(row * classes), 0.0
        for k in range(first, first + size):
            others += max(shares[k], 0.0)
        total += costs[first] * math.log1p(others)
        scale = 1 / (1 + others)
        for k in range(first, first + size):
            shares[k] = abs(shares[k]) * scale
    return total


@kernel
def softmax_derivatives(
    classes: int, margins: Array, targets: Array, costs: Array, slopes: Array, curvatures: Array
) -> float:
    """Fill the slopes, and as the curvatures the diagonal of each row's Hessian."""
    total, size = _softmax(classes, margins, targets, costs, slopes), np.uint64(classes)
    for row in range(margins.size // classes):
        first, wrong = np.uint64(row * classes), 0.0
        for k in range(first, first + size):
            wrong += (1 - targets[k]) * slopes[k]
        for k in range(first, first + size):
            curvatures[k] = costs[k] * slopes[k] * (wrong if targets[k] else 1 - slopes[k])
            slopes[k] = costs[k] * (-wrong if targets[k] else slopes[k])
    return total


@kernel
def softmax_taylor(
    classes: int, margins: Array, changes: Array, step: float, targets: Array, costs: Array
) -> tuple[float, ...]:
    """Return the Taylor terms, which are the cumulants of each row's changes."""
    moved, shares, size = np.empty(margins.size), np.empty(margins.size), np.uint64(classes)
    for i in range(margins.size):
        moved[i] = margins[i] + step * changes[i]
    c0 = _softmax(classes, moved, targets, costs, shares)
    c1 = c2 = c3 = c4 = c5 = c6 = 0.0
    for row in range(margins.size // classes):
        first = np.uint64(row * classes)
        mean = m1 = m2 = m3 = m4 = m5 = m6 = 0.0
        for k in range(first, first + size):
            mean += shares[k] * changes[k]
        for k in range(first, first + size):
            u = changes[k] - mean
            even = shares[k] * u * u
            m1, m2, m3 = m1 - targets[k] * u, m2 + even, m3 + even * u
            even *= u * u
            m4, m5, m6 = m4 + even, m5 + even * u, m6 + even * u * u
        cost = costs[first]
        c1, c2, c3 = c1 + cost * m1, c2 + cost * m2, c3 + cost * m3
        c4 += cost * (m4 - 3 * m2 * m2)
        c5 += cost * (m5 - 10 * m3 * m2)
        c6 += cost * (m6 - 15 * m4 * m2 - 10 * m3 * m3 + 30 * m2 * m2 * m2)
    return c0, c1, c2 / 2, c3 / 6, c4 / 24, c5 / 120, c6 / 720


@kernel
def softmax_hessian_times(
    classes: int, slopes: Array, targets: Array, costs: Array, changes: Array
) -> None:
    """Multiply each row's changes by its Hessian, in place."""
    for row in range(costs.size // classes):
        first, mean = np.uint64(row * classes), 0.0
        for k in range(first, first + np.uint64(classes)):
            mean += (slopes[k] + costs[k] * targets[k]) * changes[k]
        mean = mean / costs[first] if costs[first] else 0.0
        for k in range(first, first + np.uint64(classes)):
            changes[k] = (slopes[k] + costs[k] * targets[k]) * (changes[k] - mean)
