"""A strong Wolfe line search with cubic interpolation (Nocedal and Wright, algorithms 3.5, 3.6)."""

from __future__ import annotations

import math
from typing import NamedTuple

from hpcopt.optimize.protocols import Line
from hpcopt.optimize.stopping import ROUNDING, Stalled

_ARMIJO = 1e-4
_MAX_TRIALS = 60


class _Trial(NamedTuple):
    step: float
    rise: float  # phi(step) - phi(0)
    slope: float


class Wolfe:
    def __init__(self, curvature: float) -> None:
        self.curvature = curvature
        self.evaluations = 0

    def __call__(self, line: Line, guess: float | None) -> float:
        if not line.slope < 0 < line.length < math.inf:
            raise Stalled
        noise = ROUNDING * abs(line.value)  # Below it only the slopes can be believed.
        best, other = _Trial(0.0, 0.0, line.slope), None
        step = guess or 1 / line.length
        for _ in range(_MAX_TRIALS):
            self.evaluations += 1
            trial = _Trial(step, *line.taylor(step, 1))
            enough = min(_ARMIJO * step * line.slope, best.rise) + noise
            if not (trial.rise <= enough and math.isfinite(trial.slope)):
                other = trial
            elif abs(trial.slope) <= -self.curvature * line.slope:
                return step
            elif trial.slope * (step - best.step) > 0:
                best, other = trial, best
            elif other is None:
                step, best = _cubic_minimum(best, trial, 1.1 * step, 10 * step, 4 * step), trial
                continue
            else:
                best = trial
            low, high = sorted((best.step, other.step))
            margin = 0.05 * (high - low)
            fallback = (low + high) / 2 if math.isfinite(other.rise) else low + margin
            step = _cubic_minimum(best, other, low + margin, high - margin, fallback)
            if not low < step < high:
                break
        if best.rise < 0:
            return best.step
        raise Stalled


def _cubic_minimum(a: _Trial, b: _Trial, low: float, high: float, fallback: float) -> float:
    """Where the cubic through both trials is lowest, kept within [low, high]."""
    try:
        d1 = a.slope + b.slope - 3 * (a.rise - b.rise) / (a.step - b.step)
        d2 = math.copysign(math.sqrt(d1 * d1 - a.slope * b.slope), b.step - a.step)
        step = b.step - (b.step - a.step) * (b.slope + d2 - d1) / (b.slope - a.slope + 2 * d2)
    except (ValueError, ZeroDivisionError):
        return fallback
    return min(max(step, low), high) if math.isfinite(step) else fallback
