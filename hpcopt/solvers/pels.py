"""The polynomial expansion line search (Hynes, algorithm 4), kept inside a bracket.

One evaluation gives a Taylor polynomial of phi, whose minimum is then found without any more
communication. The search ends if the polynomial can be trusted that far, else it expands again.
"""

from __future__ import annotations

import math

from hpcopt.objectives.protocols import Line
from hpcopt.solvers.method import ROUNDING, Stalled

DEGREE = 6
# The last terms may be this share of the decrease. The thesis compares them with the objective
# itself, a test that grows lax as the decreases shrink.
_TRUNCATION = 0.02
_KINKED_REACH = 0.2  # the share of the step over which a piecewise polynomial is trusted
_MAX_EXPANSIONS = 60


class Pels:
    def __init__(self) -> None:
        self.evaluations = 0

    def __call__(self, line: Line, guess: float | None) -> float:
        if not line.slope < 0 < line.length < math.inf:
            raise Stalled
        low, high, step = 0.0, math.inf, guess or 0.0
        for _ in range(_MAX_EXPANSIONS):
            self.evaluations += 1
            terms = line.taylor(step, DEGREE)
            lower = terms[0] <= ROUNDING * abs(line.value)
            if lower and terms[1] <= 0:
                low = step
            else:
                high = step
            move = _polynomial_minimum(terms)
            if move is not None and low <= step + move <= high:
                if _is_trusted(line, terms, move, step + move):
                    return step + move
                if _truncation(terms, move) > abs(terms[1] * move):  # Far beyond its reach.
                    move = None
            else:
                move = None
            if move is None and terms[2] > 0:
                move = -terms[1] / (2 * terms[2])
            if move is not None and low < step + move < high:
                step += move
            elif high < math.inf:
                step = math.sqrt(low) * math.sqrt(high) if low > 0 else high / 4
            else:
                step = 4 * low or 1 / line.length
        if low > 0:
            return low
        raise Stalled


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
