"""These kernels visit one CSR row at a time, and so must evaluate the loss themselves.

With several outputs, each row of the data counts as that many rows, and each column as that many
columns. `offsets` are added to the rows' margins.
"""

from __future__ import annotations

import math

import numpy as np

from hpcopt.kernels.jit import helper, kernel
from hpcopt.linear.losses.derived.kernels import slope_at
from hpcopt.matrices.partition import Csr

Array = np.ndarray
# The loss, and the errors that it ignores. A loss is one of the numbers below, or else the address
# of its derived slope.
Kind = tuple[int, float]
LOGISTIC, SQUARED_HINGE, SQUARED, HINGE, INSENSITIVE = range(5)


@helper
def _beyond(error: float, epsilon: float) -> float:
    """Return what is left of an error once up to `epsilon` of it is ignored."""
    return error - min(max(error, -epsilon), epsilon)


@helper
def _slope(kind: Kind, margin: float, target: float) -> float:
    """Return the slope of a loss that is not piecewise linear."""
    if kind[0] > INSENSITIVE:
        return slope_at(kind[0], margin, target)
    if kind[0] == LOGISTIC:
        return -target / (1 + math.exp(min(target * margin, 700.0)))
    if kind[0] == SQUARED_HINGE:
        return -2 * target * max(0.0, 1 - target * margin)
    return 2 * _beyond(margin - target, kind[1])


@helper
def _entries(x: Csr, row: int) -> range:
    return range(x[0][row // x[3]], x[0][row // x[3] + 1])


@helper
def _dot(x: Csr, row: int, v: Array) -> float:
    _, columns, values, n_outputs = x
    total, output = 0.0, np.uint64(row % n_outputs)
    for k in _entries(x, row):
        total += values[k] * v[columns[k] * np.uint64(n_outputs) + output]
    return total


@helper
def _add(x: Csr, row: int, factor: float, v: Array) -> None:
    _, columns, values, n_outputs = x
    output = np.uint64(row % n_outputs)
    for k in _entries(x, row):
        v[columns[k] * np.uint64(n_outputs) + output] += factor * values[k]


@kernel
def square_norms(x: Csr, out: Array) -> None:
    for row in range(out.size):
        out[row] = 0
        for k in _entries(x, row):
            out[row] += x[2][k] * x[2][k]


@kernel
def adagrad(
    x: Csr, kind: Kind, targets: Array, costs: Array, offsets: Array, order: Array,
    rate: float, shrink: Array, w: Array, squares: Array,
) -> None:  # fmt: skip
    """Take SGD steps with a rate for each column. `shrink` is an entry's share of the penalty."""
    _, columns, values, n_outputs = x
    for row in order:
        slope = costs[row] * _slope(kind, _dot(x, row, w) + offsets[row], targets[row])
        for k in _entries(x, row):
            j = np.int64(columns[k]) * n_outputs + row % n_outputs
            gradient = slope * values[k] + shrink[j] * w[j]
            squares[j] += gradient * gradient
            w[j] -= rate * gradient / math.sqrt(squares[j] + 1e-300)


@kernel
def minibatches(
    x: Csr, kind: Kind, targets: Array, costs: Array, offsets: Array, order: Array,
    batch: int, rate: float, ridge: float, free: Array, weight: float, w: Array,
) -> None:  # fmt: skip
    """Take steps on ridge / 2 * |w|^2 + weight * a batch's mean loss, shrinking by one scale.

    The weights at the places `free` are not penalised.
    """
    slopes, scale = np.empty(batch), 1.0
    for start in range(0, order.size, batch):
        rows = order[start : start + batch]
        for place, row in enumerate(rows):
            margin = scale * _dot(x, row, w) + offsets[row]
            slopes[place] = costs[row] * _slope(kind, margin, targets[row])
        scale /= 1 + rate * ridge
        for place, row in enumerate(rows):
            _add(
                x, row, -rate * weight * slopes[place] / (rows.size * scale * (1 + rate * ridge)), w
            )
        for place in free:
            w[place] *= 1 + rate * ridge
        if scale < 1e-100:
            w *= scale
            scale = 1.0
    w *= scale


@kernel
def svrg(
    x: Csr, kind: Kind, targets: Array, costs: Array, margins: Array, curvatures: Array,
    order: Array, chances: Array, rate: float, ridge: float, gradient: Array, out: Array,
) -> None:  # fmt: skip
    """Run an epoch of SVRG from an anchor with these margins and gradient. `out` gets the move.

    Each row adds its loss and a quadratic with its `curvatures`. The move is kept as
    scale * out + drift * gradient, so that a step costs only the row's own entries.
    """
    scale, drift, keep = 1.0, 0.0, 1 / (1 + rate * ridge)
    for row in order:
        change = scale * _dot(x, row, out) + drift * _dot(x, row, gradient)
        before, after = margins[row], margins[row] + change
        slope = costs[row] * (
            _slope(kind, after, targets[row]) - _slope(kind, before, targets[row])
        )
        _add(x, row, -rate * (slope + curvatures[row] * change) / (chances[row] * scale), out)
        scale, drift = keep * scale, keep * (drift - rate)
        if scale < 1e-100:
            out *= scale
            scale = 1.0
    for j in range(out.size):
        out[j] = scale * out[j] + drift * gradient[j]


@helper
def _proximal_slope(kind: Kind, free: float, reach: float, target: float) -> float:
    """Return the slope at the margin m for which m + reach * slope(m) = free, by bisection."""
    side = -1.0 if _slope(kind, free, target) > 0 else 1.0  # of `free`, on which m lies
    near, far = 0.0, 1.0
    while far + side * reach * _slope(kind, free + side * far, target) < 0:
        near, far = far, 2 * far
    for _ in range(60):
        middle = (near + far) / 2
        if middle + side * reach * _slope(kind, free + side * middle, target) < 0:
            near = middle
        else:
            far = middle
    return _slope(kind, free + side * far, target)


@helper
def _dual_step(kind: Kind, free: float, stiffness: float, target: float, cost: float) -> float:
    """Return a row's best dual variable: the b that equals -cost * slope(free + stiffness * b)."""
    if kind[0] > INSENSITIVE:
        return -cost * _proximal_slope(kind, free, stiffness * cost, target) if cost else 0.0
    if kind[0] == INSENSITIVE:
        error = _beyond(target - free, kind[1])
        return np.sign(error) * cost if abs(error) >= cost * stiffness else error / stiffness
    if kind[0] == HINGE:
        shortfall = max(0.0, 1 - target * free)
        return target * (cost if shortfall >= cost * stiffness else shortfall / stiffness)
    if kind[0] == SQUARED:
        return 2 * cost * _beyond(target - free, kind[1]) / (1 + 2 * cost * stiffness)
    if kind[0] == SQUARED_HINGE:
        return 2 * cost * target * max(0.0, 1 - target * free) / (1 + 2 * cost * stiffness)
    return logistic_dual(free, stiffness, target, cost)


@helper
def logistic_dual(free: float, stiffness: float, target: float, cost: float) -> float:
    """Return the `_dual_step` of the logistic loss."""
    # In the signed margin m, the equation is convex below 0 and concave above. Newton's method
    # therefore closes in from one side when it starts between 0 and the root.
    low, reach = target * free, stiffness * cost
    m = max(low, 0.0) if low + reach / 2 > 0 else min(low + reach, 0.0)
    for _ in range(100):
        p = 1 / (1 + math.exp(min(m, 700.0)))
        change = (low + reach * p - m) / (1 + reach * p * (1 - p))
        m += change
        if abs(change) < 1e-7:
            break
    return cost * target / (1 + math.exp(min(m, 700.0)))


@kernel
def dual_ascent(
    x: Csr, kind: Kind, targets: Array, costs: Array, offsets: Array, norms: Array, order: Array,
    gain: float, duals: Array, v: Array,
) -> None:  # fmt: skip
    """Maximise the dual in each row of `order`. `v` moves by `gain` times X.T @ the change."""
    for row in order:
        stiffness = gain * norms[row]
        free = _dot(x, row, v) + offsets[row] - stiffness * duals[row]
        best = _dual_step(kind, free, stiffness, targets[row], costs[row])
        if best != duals[row]:
            _add(x, row, gain * (best - duals[row]), v)
            duals[row] = best
