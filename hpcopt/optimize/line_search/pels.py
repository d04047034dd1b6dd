"""PELS is the polynomial expansion line search (Hynes 2016, section 3.2, algorithm 4).

Along a direction p, phi(t) = f(w + t p) is replaced by its Taylor polynomial about the step t_j:

    t_(j+1) = argmin of c_0 + c_1 (t - t_j) + ... + c_d (t - t_j)^d.

One reduction gives the coefficients, and finding the minimum takes no more communication. The
search ends if the polynomial can be trusted that far, and otherwise expands again. Unlike the
thesis's search, it keeps its steps inside a bracket of the minimum.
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
_NONSMOOTH_REACH = 0.2  # the share of the step over which a piecewise polynomial is trusted
_MAX_EXPANSIONS = 60
_WALL = 8.0  # the e-fold growths of the curvature over the bracket


class End(NamedTuple):
    """An end of the bracket is a step, with the Taylor coefficients of phi - phi(0) there."""

    step: float
    terms: list[float]


class Pels:
    """PELS searches convex lines, and counts its expansions in `evaluations`."""

    def __init__(self) -> None:
        self.evaluations = 0

    def __call__(self, line: Line, guess: float | None) -> float:
        """Return a step near the minimum of the line, expanding first about `guess` or 0."""
        step = guess or 0.0
        first = line.taylor(step, DEGREE)  # The line's slope comes with it, in the same round.
        if not line.slope < 0 < line.length < math.inf:
            raise Stalled
        low = End(0.0, [0.0, line.slope])
        high: End | None = None
        for expansion in range(_MAX_EXPANSIONS):
            self.evaluations += 1
            terms = line.taylor(step, DEGREE) if expansion else first
            latest = End(step, terms)
            is_lower = step == 0 or terms[0] <= low.terms[0] + ROUNDING * abs(line.value)
            if is_lower and terms[1] <= 0:
                low = latest
            else:
                high = latest

            move = _polynomial_minimum(terms)
            limit = high.step if high else math.inf
            if move is not None and low.step <= step + move <= limit:
                if _is_trusted(line, terms, move, step + move):
                    return step + move
                is_within_reach = _truncation(terms, move) <= abs(terms[1] * move)
                if is_within_reach and low.step < step + move < limit and not _on_wall(low, latest):
                    step += move
                    continue
            step = self._fall_back(low, high, latest, line.length)
        if low.step > 0:
            return low.step
        raise Stalled

    def _fall_back(self, low: End, high: End | None, latest: End, length: float) -> float:
        """Return the next step when the polynomial's minimum is of no use.

        That is Newton's step if it lies in the bracket. Otherwise the search extrapolates, or
        bisects the bracket on a logarithmic scale.
        """
        if latest.terms[2] > 0 and not _on_wall(low, latest):
            step = latest.step - latest.terms[1] / (2 * latest.terms[2])
            if low.step < step < (high.step if high else math.inf):
                return step
        if high is None:
            return 4 * low.step if low.step > 0 else 1 / length
        return math.sqrt(low.step) * math.sqrt(high.step) if low.step > 0 else high.step / 4


def _on_wall(low: End, latest: End) -> bool:
    """Return whether the curvature grows so fast, as exp's does, that local steps would crawl."""
    slope, curvature, third = latest.terms[1], 2 * latest.terms[2], 6 * latest.terms[3]
    return slope > 0 and (latest.step - low.step) * third > _WALL * curvature


def _is_trusted(line: Line, terms: list[float], move: float, step: float) -> bool:
    """Return whether the polynomial holds as far as `step`, which is `move` from its centre."""
    rise, _, _ = _polynomial(terms, move)
    noise = ROUNDING * abs(line.value)
    if not (step > 0 and rise <= noise):
        return False
    if not line.smooth:
        return abs(move) <= _NONSMOOTH_REACH * step
    decrease = -rise
    if decrease < noise:  # The values are lost in rounding, so estimate it from the slope.
        decrease = max(decrease, -line.slope * step / 4)
    return _truncation(terms, move) <= _TRUNCATION * decrease


def _truncation(terms: list[float], move: float) -> float:
    """Estimate the error by the last two terms, since either alone may vanish by symmetry."""
    power = math.prod([abs(move)] * (len(terms) - 2))  # `**` would raise on overflow.
    return power * (abs(terms[-2]) + abs(terms[-1] * move))


def _polynomial_minimum(terms: list[float]) -> float | None:
    """Return the minimum that Newton's method finds from 0, if it finds one."""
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
    """Return the polynomial's value, slope and curvature at t, by Horner's rule."""
    value = slope = curvature = 0.0
    for term in reversed(terms):
        curvature = curvature * t + 2 * slope
        slope = slope * t + value
        value = value * t + term
    return value, slope, curvature
