"""These kernels minimise a quadratic model in the span of a few moves, within a face.

Move a has `moves[a]` for the weights, `changes[a]` = curvatures * (X @ moves[a]) for the rows'
slopes, and `shifts[a]` = couplings @ moves[a]. See `primal_epoch` for the model.
"""

from __future__ import annotations

import numpy as np

from hpcopt.kernels.jit import kernel
from hpcopt.linear.coordinate.descent_kernels import add_weighted

Array = np.ndarray


@kernel
def _product(first: Array, second: Array, curvatures: Array) -> float:
    total = 0.0
    for row in range(curvatures.size):
        total += np.float64(first[row] / curvatures[row]) * np.float64(second[row])
    return total


@kernel
def model_in_span(
    starts: Array, stops: Array, indices: Array | None, values: Array | None,
    gradient: Array, couplings: Array, lower: Array, upper: Array, lasso: float, ridge: float,
    curvatures: Array, w: Array, slope_changes: Array, shift: float,
    moves: Array, changes: Array, shifts: Array, slopes: Array, hessian: Array,
) -> None:  # fmt: skip
    """Take the weights that rest out of the moves, and add up the model's derivatives in those."""
    for j in range(w.size):
        is_free = lower[j] < w[j] < upper[j] and (w[j] != 0 or lasso == 0)
        slope = gradient[j] + ridge * w[j] + (lasso if w[j] > 0 else -lasso)
        for a in range(shifts.size):
            move = moves[a, j]
            if is_free:
                slopes[a] += slope * move
                for b in range(a + 1):
                    hessian[a, b] += ridge * move * moves[b, j]
            elif move != 0:
                undone = np.float32(-move)
                add_weighted(starts[j], stops[j], indices, values, undone, curvatures, changes[a])
                shifts[a] -= couplings[j] * move
                moves[a, j] = 0
    for a in range(shifts.size):
        slopes[a] += _product(changes[a], slope_changes, curvatures) - shifts[a] * shift
        for b in range(a + 1):
            hessian[a, b] += _product(changes[a], changes[b], curvatures) - shifts[a] * shifts[b]
            hessian[b, a] = hessian[a, b]


@kernel
def keep_in_face(
    starts: Array, stops: Array, indices: Array | None, values: Array | None,
    gradient: Array, couplings: Array, lower: Array, upper: Array, lasso: float, ridge: float,
    curvatures: Array, w: Array, slope_changes: Array, shift: float,
    end: Array, change: Array, own_shift: float,
) -> tuple[float, float]:  # fmt: skip
    """Stop each weight of `end` at the edge of the face of `w`, and mend that move's `change`.

    Return the move's shift, and how much the model rises by it.
    """
    rise = 0.0
    for j in range(w.size):
        if end[j] != w[j]:
            kept = 0.0 if lasso > 0 and end[j] * w[j] < 0 else end[j]
            kept = min(max(kept, lower[j]), upper[j])
            if kept != end[j]:
                cut = np.float32(kept - end[j])
                add_weighted(starts[j], stops[j], indices, values, cut, curvatures, change)
                own_shift += couplings[j] * (kept - end[j])
                end[j] = kept
            rise += (kept - w[j]) * (gradient[j] + ridge * (kept + w[j]) / 2)
            rise += lasso * (abs(kept) - abs(w[j]))
    rise += _product(change, slope_changes, curvatures) + _product(change, change, curvatures) / 2
    return own_shift, rise - own_shift * (shift + own_shift / 2)
