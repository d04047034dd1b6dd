"""The Wolfe search finds a step t that meets the strong Wolfe conditions.

    phi(t) <= phi(0) + c1 t phi'(0)  and  |phi'(t)| <= c2 |phi'(0)|.

It extrapolates until it has a bracket, and then narrows that by cubic interpolation (Nocedal and
Wright, algorithms 3.5 and 3.6; Hynes 2016, section 3.1, algorithm 3).
"""

from __future__ import annotations

import math
from typing import NamedTuple

from hpcopt.optimize.protocols import Line
from hpcopt.optimize.stopping import ROUNDING, Stalled

_ARMIJO = 1e-4  # c1
_MAX_TRIALS = 60


class _Trial(NamedTuple):
    """A trial is a step at which the line has been evaluated."""

    step: float
    rise: float  # phi(step) - phi(0)
    slope: float


class Wolfe:
    """A Wolfe search has `curvature` as its c2, and counts its trials in `evaluations`."""

    def __init__(self, curvature: float) -> None:
        self.curvature = curvature
        self.evaluations = 0

    def __call__(self, line: Line, guess: float | None) -> float:
        """Return a step that meets both conditions or, failing that, the lowest one found."""
        if not line.slope < 0 < line.length < math.inf:
            raise Stalled
        noise = ROUNDING * abs(line.value)  # Below it only the slopes can be believed.
        best = _Trial(step=0.0, rise=0.0, slope=line.slope)
        other: _Trial | None = None  # the bracket's other end, once there is one
        step = guess or 1 / line.length
        for _ in range(_MAX_TRIALS):
            self.evaluations += 1
            rise, slope = line.taylor(step, 1)
            trial = _Trial(step, rise, slope)
            sufficient = min(_ARMIJO * step * line.slope, best.rise) + noise
            if not (rise <= sufficient and math.isfinite(slope)):
                other = trial
            elif abs(slope) <= -self.curvature * line.slope:
                return step
            elif slope * (step - best.step) > 0:  # The trial has passed the minimum.
                best, other = trial, best
            elif other is None:
                step = _cubic_minimum(
                    best, trial, noise, low=1.1 * step, high=10 * step, fallback=4 * step
                )
                best = trial
                continue
            else:
                best = trial

            low, high = sorted((best.step, other.step))
            margin = 0.05 * (high - low)
            fallback = (low + high) / 2 if math.isfinite(other.rise) else low + margin
            step = _cubic_minimum(best, other, noise, low + margin, high - margin, fallback)
            if not low < step < high:
                break
        if best.rise < 0:
            return best.step
        raise Stalled


def _cubic_minimum(
    a: _Trial, b: _Trial, noise: float, low: float, high: float, fallback: float
) -> float:
    """Return the minimum of the cubic through both trials, kept within [low, high].

    If their values differ only by noise, it is the minimum of the parabola with their slopes.
    """
    try:
        is_noise = abs(a.rise - b.rise) <= noise
        chord = (a.slope + b.slope) / 2 if is_noise else (a.rise - b.rise) / (a.step - b.step)
        d1 = a.slope + b.slope - 3 * chord
        d2 = math.copysign(math.sqrt(d1 * d1 - a.slope * b.slope), b.step - a.step)
        step = b.step - (b.step - a.step) * (b.slope + d2 - d1) / (b.slope - a.slope + 2 * d2)
    except (ValueError, ZeroDivisionError):
        return fallback
    return min(max(step, low), high) if math.isfinite(step) else fallback
