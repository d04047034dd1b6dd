"""The polynomial expansion line search (Hynes, algorithm 4), kept inside a bracket.

One evaluation gives a Taylor polynomial of phi, whose minimum is then found without any more
communication. The search ends if the polynomial can be trusted that far, else it expands again.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from hpcopt.optimize.protocols import Line
from hpcopt.optimize.stopping import ROUNDING, Stalled

DEGREE = 6
# The last terms may be this share of the decrease. The thesis compares them with the objective
# itself, a test that grows lax as the decreases shrink.
_TRUNCATION = 0.02
_KINKED_REACH = 0.2  # the share of the step over which a piecewise polynomial is trusted
_MAX_EXPANSIONS = 60


class End(NamedTuple):
    """One end of the bracket, with the Taylor coefficients there."""

    step: float
    terms: list[float]


class Pels:
    def __init__(self) -> None:
        self.evaluations = 0

    def __call__(self, line: Line, guess: float | None) -> float:
        if not line.slope < 0 < line.length < math.inf:
            raise Stalled
        low, high, step = End(0.0, [0.0, line.slope]), None, guess or 0.0
        for _ in range(_MAX_EXPANSIONS):
            self.evaluations += 1
            latest = End(step, terms := line.taylor(step, DEGREE))
            is_lower = step == 0 or terms[0] <= low.terms[0] + ROUNDING * abs(line.value)
            low, high = (latest, high) if is_lower and terms[1] <= 0 else (low, latest)
            move, most = _polynomial_minimum(terms), high.step if high else math.inf
            if move is not None and low.step <= step + move <= most:
                if _is_trusted(line, terms, move, step + move):
                    return step + move
                is_within_reach = _truncation(terms, move) <= abs(terms[1] * move)
                if is_within_reach and low.step < step + move < most:
                    step += move
                    continue
            step = self._fall_back(low, high, latest, line.length)
        if low.step > 0:
            return low.step
        raise Stalled

    def _fall_back(self, low: End, high: End | None, latest: End, length: float) -> float:
        """The next step where the polynomial's minimum is of no use: Newton's, or a blind one."""
        if latest.terms[2] > 0:
            step = latest.step - latest.terms[1] / (2 * latest.terms[2])
            if low.step < step < (high.step if high else math.inf):
                return step
        if high is None:
            return 4 * low.step or 1 / length
        return math.sqrt(low.step) * math.sqrt(high.step) if low.step > 0 else high.step / 4


def _is_trusted(line: Line, terms: list[float], move: float, step: float) -> bool:
    rise = _polynomial(terms, move)[0]
    if not (step > 0 and rise <= ROUNDING * abs(line.value)):
        return False
    if not line.smooth:
        return abs(move) <= _KINKED_REACH * step
    decrease = max(-rise, -line.slope * step / 4 if -rise < ROUNDING * abs(line.value) else 0)
    return _truncation(terms, move) <= _TRUNCATION * decrease


def _truncation(terms: list[float], move: float) -> float:
    """The last two terms, since either alone may vanish by symmetry."""
    power = math.prod([abs(move)] * (len(terms) - 2))
    return power * (abs(terms[-2]) + abs(terms[-1] * move))


def _polynomial_minimum(terms: list[float]) -> float | None:
    """The minimum that Newton's method finds from 0, if it finds one."""
    t = 0.0
    for _ in range(20):
        _, slope, curvature = _polynomial(terms, t)
        if not 0 < curvature < math.inf:
            return None
        change = slope / curvature
        t -= change
        if abs(change) <= 1e-6 * abs(t):
            return t
    return None


def _polynomial(terms: list[float], t: float) -> tuple[float, float, float]:
    """Value, slope and curvature by Horner's rule."""
    value = slope = curvature = 0.0
    for term in reversed(terms):
        curvature = curvature * t + 2 * slope
        slope = slope * t + value
        value = value * t + term
    return value, slope, curvature
