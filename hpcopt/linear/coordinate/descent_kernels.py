"""These kernels run coordinate descent. A line is a column in the primal, and a row in the dual.

Line k has the entries from starts[k] to stops[k]. `indices` is None if the lines are dense, and
`values` is None if all entries are 1. Sums have the precision of the vector that they read.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numba import uint64

from hpcopt.kernels.jit import helper, kernel
from hpcopt.kernels.prefetch import prefetch
from hpcopt.linear.losses.row_kernels import logistic_dual

Array = np.ndarray
_AHEAD = 256  # entries that are prefetched, since the processor's own guess restarts on every page
# What the dual method knows of a row lies side by side, since rows come in random order.
DUAL_COLUMNS = 6
DUAL, RESIDUAL, NORM, SOFTNESS, LOWER, UPPER = range(DUAL_COLUMNS)


@helper
def _value(values: Array | None, k: int) -> Any:
    return np.float32(1) if values is None else values[k]


@helper
def _index(indices: Array | None, k: int, start: int) -> Any:
    return k - start if indices is None else uint64(indices[k])


@helper
def _fetch(start: int, stop: int, indices: Array | None, values: Array | None) -> None:
    """Lines come in random order, which the processor cannot foresee."""
    for k in range(start, min(stop, start + uint64(_AHEAD)), uint64(16)):
        if indices is not None:
            prefetch(indices, k)
        if values is not None:
            prefetch(values, k)


@kernel
def _dot(start: int, stop: int, indices: Array | None, values: Array | None, v: Array) -> Any:
    a = b = c = d = v.dtype.type(0)
    if indices is None:
        for k in range(stop - start):
            a += _value(values, start + k) * v[k]
    else:  # Four independent sums hide the latency of the additions.
        k, one, two, three, four = start, uint64(1), uint64(2), uint64(3), uint64(4)
        while k + four <= stop:
            prefetch(indices, min(k + uint64(_AHEAD), stop))
            if values is not None:
                prefetch(values, min(k + uint64(_AHEAD), stop))
            a += _value(values, k) * v[indices[k]]
            b += _value(values, k + one) * v[indices[k + one]]
            c += _value(values, k + two) * v[indices[k + two]]
            d += _value(values, k + three) * v[indices[k + three]]
            k += four
        while k < stop:
            a += _value(values, k) * v[indices[k]]
            k += one
    return (a + b) + (c + d)


@helper
def _add(
    start: int, stop: int, indices: Array | None, values: Array | None, factor: Any, out: Array
) -> None:
    for k in range(stop - start):
        out[_index(indices, start + k, start)] += factor * _value(values, start + k)


@helper
def add_weighted(
    start: int, stop: int, indices: Array | None, values: Array | None,
    factor: Any, weights: Array, out: Array,
) -> None:  # fmt: skip
    for k in range(stop - start):
        row = _index(indices, start + k, start)
        out[row] += factor * _value(values, start + k) * weights[row]


@kernel
def column_sums(
    starts: Array, stops: Array, indices: Array | None, values: Array | None,
    slopes: Array, curvatures: Array, sums: Array,
) -> None:  # fmt: skip
    """Fill sums[j] with column j's products x.slopes, x.curvatures and (x * x).curvatures."""
    for j in range(starts.size):
        start = starts[j]
        slope = mean = square = np.float32(0)
        for k in range(stops[j] - start):
            row, value = _index(indices, start + k, start), _value(values, start + k)
            slope += value * slopes[row]
            mean += value * curvatures[row]
            square += value * value * curvatures[row]
        sums[j, 0], sums[j, 1], sums[j, 2] = slope, mean, square


@kernel
def add_columns(
    starts: Array, stops: Array, indices: Array | None, values: Array | None,
    moves: Array, curvatures: Array, out: Array,
) -> None:  # fmt: skip
    """out += curvatures * (X @ moves)"""
    for j in range(moves.size):
        if moves[j] != 0:
            move = np.float32(moves[j])
            add_weighted(starts[j], stops[j], indices, values, move, curvatures, out)


@kernel
def scaled_columns(
    starts: Array, stops: Array, indices: Array | None, values: Array | None,
    chosen: Array, scales: Array, out: Array,
) -> None:  # fmt: skip
    """Add the chosen columns, times each row's scale, to the rows of `out`."""
    for place, j in enumerate(chosen):
        add_weighted(starts[j], stops[j], indices, values, np.float32(1), scales, out[place])


@kernel
def primal_epoch(
    starts: Array, stops: Array, indices: Array | None, values: Array | None, order: Array,
    gradient: Array, diagonal: Array, couplings: Array, lower: Array, upper: Array,
    lasso: float, ridge: float, curvatures: Array, gain: float, relaxation: float, shift: float,
    w: Array, slope_changes: Array, violations: Array,
) -> float:  # fmt: skip
    """Minimise the quadratic model in each weight of `order` in turn, and return the new `shift`.

    The model's slope in weight j is gradient[j] + x_j.slope_changes - couplings[j] * shift, whose
    last term stands for an intercept that follows every move. violations[j] gets the size of the
    shortest subgradient or, for a weight that stays at zero or a bound, minus the slack. Each move
    counts `gain` times in the slopes, and is `relaxation` times as long as the best one.
    """
    for place in range(order.size):
        j, following = order[place], order[min(place + 2, order.size - 1)]
        _fetch(starts[following], stops[following], indices, values)
        slope = gradient[j] + _dot(starts[j], stops[j], indices, values, slope_changes)
        slope += ridge * w[j] - couplings[j] * shift
        upwards = slope + (lasso if w[j] >= 0 else -lasso) if w[j] < upper[j] else np.inf
        downwards = slope + (lasso if w[j] > 0 else -lasso) if w[j] > lower[j] else -np.inf
        violations[j] = max(-upwards, downwards)
        if violations[j] > 0:
            curvature = diagonal[j] * (gain / relaxation) + ridge
            pull = curvature * w[j] - slope
            best = (pull - min(max(pull, -lasso), lasso)) / curvature
            best = min(max(best, lower[j]), upper[j])
            move = np.float32(gain * (best - w[j]))
            shift += gain * couplings[j] * (best - w[j])
            w[j] = best
            add_weighted(starts[j], stops[j], indices, values, move, curvatures, slope_changes)
    return shift


@helper
def _best_dual(pull: float, curvature: float, epsilon: float, lower: float, upper: float) -> float:
    """Maximise pull * a - epsilon * |a| - curvature * a^2 / 2 between the bounds."""
    excess = pull - min(max(pull, -epsilon), epsilon)
    return min(max(excess / max(curvature, 1e-300), lower), upper)


@helper
def _dual_rise(old: float, new: float, pull: float, curvature: float, epsilon: float) -> float:
    return (new - old) * (pull - curvature * (new + old) / 2) - epsilon * (abs(new) - abs(old))


@kernel
def square_norms(offsets: Array, values: Array | None, out: Array) -> None:
    for line in range(out.size):
        total = np.float32(0)
        for k in range(offsets[line], offsets[line + 1]):
            total += _value(values, k) * _value(values, k)
        out[line] = total


@helper
def _next_row(
    starts: Array, stops: Array, indices: Array | None, values: Array | None, order: Array,
    table: Array, place: int,
) -> Any:  # fmt: skip
    """Return the row at this place, and fetch those that follow."""
    near, far = order[min(place + 2, order.size - 1)], order[min(place + 6, order.size - 1)]
    prefetch(starts, far)
    prefetch(table, near * DUAL_COLUMNS)
    prefetch(table, near * DUAL_COLUMNS + UPPER)
    _fetch(starts[near], stops[near], indices, values)
    return order[place]


@kernel
def dual_epoch(
    starts: Array, stops: Array, indices: Array | None, values: Array | None, order: Array,
    table: Array, epsilon: float, gain: float, constant: float, slack: float, relaxation: float,
    moves: Array, bias: Array,
) -> tuple[int, float, float, float]:  # fmt: skip
    """Maximise the dual in each row of `order` in turn. The columns of `table` are named above.

    `moves` is gain * X.T @ (the duals' changes), and bias[0] the same for a column whose value is
    `constant`. A row that rests more than `slack` inside a bound is dropped from `order`. Return
    how many rows are left, the sum of the rows' duality gaps as they were visited, the sum of their
    squared violations, and the rise of the dual.
    """
    kept, gap, squares, rise = 0, 0.0, 0.0, 0.0
    for place in range(order.size):
        i = _next_row(starts, stops, indices, values, order, table, place)
        start, dual, softness = starts[i], table[i, DUAL], table[i, SOFTNESS]
        lower, upper = table[i, LOWER], table[i, UPPER]
        residual = table[i, RESIDUAL] - _dot(start, stops[i], indices, values, moves)
        residual -= constant * bias[0]
        ideal = _best_dual(residual, softness, epsilon, lower, upper)
        gap += _dual_rise(dual, ideal, residual, softness, epsilon)

        slope = residual - softness * dual
        upwards = slope - (epsilon if dual >= 0 else -epsilon) if dual < upper else -np.inf
        downwards = (epsilon if dual > 0 else -epsilon) - slope if dual > lower else -np.inf
        violation = max(upwards, downwards)
        if violation < -slack:
            continue
        order[kept] = i
        kept += 1
        if violation > 0:
            own = gain * (table[i, NORM] + constant * constant) / relaxation
            best = _best_dual(residual + own * dual, softness + own, epsilon, lower, upper)
            table[i, DUAL] = best
            squares += violation * violation
            rise += _dual_rise(dual, best, residual + own * dual, softness + own, epsilon)
            bias[0] += gain * (best - dual) * constant
            _add(start, stops[i], indices, values, np.float32(gain * (best - dual)), moves)
    return kept, gap, squares, rise


@helper
def _entropy(share: float) -> float:
    rest = max(1 - share, 1e-300)
    return -share * math.log(max(share, 1e-300)) - rest * math.log(rest)


@kernel
def logistic_dual_epoch(
    starts: Array, stops: Array, indices: Array | None, values: Array | None, order: Array,
    table: Array, epsilon: float, gain: float, constant: float, slack: float, relaxation: float,
    moves: Array, bias: Array,
) -> tuple[int, float, float, float]:  # fmt: skip
    """Do what `dual_epoch` does for the logistic loss, whose duals never rest at a bound."""
    gap = rise = 0.0
    for place in range(order.size):
        i = _next_row(starts, stops, indices, values, order, table, place)
        start, dual, bound = starts[i], table[i, DUAL], table[i, LOWER] + table[i, UPPER]
        target, cost = math.copysign(1.0, bound), abs(bound)
        margin = target - table[i, RESIDUAL] + _dot(start, stops[i], indices, values, moves)
        margin += constant * bias[0]
        entropy = cost * _entropy(dual / bound)
        loss = max(-target * margin, 0.0) + math.log1p(math.exp(-abs(margin)))
        gap += cost * loss + dual * margin - entropy

        own = gain * (table[i, NORM] + constant * constant) / relaxation
        best = table[i, DUAL] = logistic_dual(margin - own * dual, own, target, cost)
        rise += cost * _entropy(best / bound) - entropy
        rise -= (best - dual) * (margin + own * (best - dual) / 2)
        bias[0] += gain * (best - dual) * constant
        _add(start, stops[i], indices, values, np.float32(gain * (best - dual)), moves)
    return order.size, gap, 0.0, rise
