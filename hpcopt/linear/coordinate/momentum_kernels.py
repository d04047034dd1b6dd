"""Momentum speeds coordinate descent up, as conjugate directions do steepest descent.

After an epoch, the model of `primal_epoch` is minimised exactly in the span of that epoch's move
and of the last few steps. No weight leaves zero or a bound on the way, and none passes one. The
moves' effects on the rows are known, so only the columns of weights that come to rest are read.

Move a has `moves[a]` for the weights, `changes[a]` = curvatures * (X @ moves[a]) for the rows'
slopes, and `shifts[a]` = couplings @ moves[a].
"""

from __future__ import annotations

import numpy as np

from hpcopt.kernels.jit import kernel
from hpcopt.linear.coordinate.descent_kernels import add_weighted

Array = np.ndarray
_DAMPING = 1e-7  # of the diagonal, since the rows' changes are in float32
_MOST_HALVINGS = 2


@kernel
def _product(first: Array, second: Array, curvatures: Array) -> float:
    total = 0.0
    for row in range(curvatures.size):
        total += np.float64(first[row] / curvatures[row]) * np.float64(second[row])
    return total


@kernel
def _add_scaled(factor: np.float32, vector: Array, out: Array) -> None:
    for k in range(out.size):
        out[k] += factor * vector[k]


@kernel
def _solve(hessian: Array, slopes: Array, mix: Array) -> float:
    """Find Newton's step from a Hessian's lower half, by elimination. Return the slope along it."""
    size, slope = mix.size, 0.0
    for a in range(size):
        hessian[a, a] += _DAMPING * abs(hessian[a, a]) + 1e-300
        for b in range(a + 1, size):
            factor = hessian[b, a] / hessian[a, a]
            slopes[b] -= factor * slopes[a]
            for c in range(a + 1, b + 1):
                hessian[b, c] -= factor * hessian[c, a]
    for a in range(size - 1, -1, -1):
        slope -= slopes[a] * slopes[a] / hessian[a, a]
        mix[a] = -slopes[a]
        for b in range(a + 1, size):
            mix[a] -= hessian[b, a] * mix[b]
        mix[a] /= hessian[a, a]
    return slope


@kernel
def carry_on(
    starts: Array, stops: Array, indices: Array | None, values: Array | None,
    gradient: Array, couplings: Array, lower: Array, upper: Array, lasso: float, ridge: float,
    curvatures: Array, shift: float, w: Array, slope_changes: Array,
    moves: Array, changes: Array, shifts: Array,
) -> float:  # fmt: skip
    """Move `w` and `slope_changes` by a good mix of the moves, and return the new `shift`."""
    count = shifts.size
    slopes, mix, hessian = np.zeros(count), np.zeros(count), np.zeros((count, count))
    for j in range(w.size):
        is_free = lower[j] < w[j] < upper[j] and (w[j] != 0 or lasso == 0)
        slope = gradient[j] + ridge * w[j] + (lasso if w[j] > 0 else -lasso)
        for a in range(count):
            if is_free:
                slopes[a] += slope * moves[a, j]
                for b in range(a + 1):
                    hessian[a, b] += ridge * moves[a, j] * moves[b, j]
            elif moves[a, j] != 0:
                undone = np.float32(-moves[a, j])
                add_weighted(starts[j], stops[j], indices, values, undone, curvatures, changes[a])
                shifts[a] -= couplings[j] * moves[a, j]
                moves[a, j] = 0
    for a in range(count):
        slopes[a] += _product(changes[a], slope_changes, curvatures) - shifts[a] * shift
        for b in range(a + 1):
            hessian[a, b] += _product(changes[a], changes[b], curvatures) - shifts[a] * shifts[b]
    slope = _solve(hessian, slopes, mix)

    # Weights stop at the face's edges. The step is halved if that spoils most of its promise.
    for halvings in range(_MOST_HALVINGS + 1):
        step, rise, own_shift = 0.5**halvings, 0.0, 0.0
        ends, change = np.empty(w.size), np.zeros(curvatures.size, np.float32)
        for a in range(count):
            _add_scaled(np.float32(step * mix[a]), changes[a], change)
            own_shift += step * mix[a] * shifts[a]
        for j in range(w.size):
            end = w[j]
            for a in range(count):
                end += step * mix[a] * moves[a, j]
            kept = min(max(0.0 if lasso > 0 and end * w[j] < 0 else end, lower[j]), upper[j])
            if kept != end:
                cut = np.float32(kept - end)
                add_weighted(starts[j], stops[j], indices, values, cut, curvatures, change)
                own_shift += couplings[j] * (kept - end)
            rise += (kept - w[j]) * (gradient[j] + ridge * (kept + w[j]) / 2)
            rise += lasso * (abs(kept) - abs(w[j]))
            ends[j] = kept
        rise += _product(change, slope_changes, curvatures)
        rise += _product(change, change, curvatures) / 2 - own_shift * (shift + own_shift / 2)
        if rise < (0 if halvings == _MOST_HALVINGS else min(0.0, step * slope / 8)):
            for j in range(w.size):
                w[j] = ends[j]
            _add_scaled(np.float32(1), change, slope_changes)
            return shift + own_shift
    return shift
