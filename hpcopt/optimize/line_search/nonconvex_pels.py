"""On a nonconvex line, PELS interpolates where it cannot expand (Hynes 2016, algorithm 8).

A Taylor polynomial may have no minimum to offer. The next step in the bracket [a, b] is then

    t = argmin over I of P(t),

where the polynomial P has the Taylor coefficients of both a and b. The interval I leaves out the
stretches where the ends' own polynomials are trusted, since those have shown no minimum.
"""

from __future__ import annotations

import math

import numpy as np

from hpcopt.optimize.line_search.pels import End, Pels

_TRUSTED = 0.05  # the last term's share of the change, the thesis's mu
_MOST_TERMS = 4  # of an end; higher ones make the interpolant swing wildly between the ends
_GRID = np.linspace(0.02, 0.98, 193)  # candidate steps, as shares of the bracket


class NonconvexPels(Pels):
    """Nonconvex PELS differs from PELS only in the step that it falls back on."""

    def _fall_back(self, low: End, high: End | None, latest: End, length: float) -> float:
        """Return the interpolant's minimum in the bracket, once that has two finite ends."""
        if high is None or not all(map(math.isfinite, high.terms)):
            return super()._fall_back(low, high, latest, length)
        width = high.step - low.step
        inside = (_reach(low, width) <= _GRID) & (1 - _reach(high, -width) >= _GRID)
        places = _GRID[inside] if inside.any() else _GRID
        heights = np.polynomial.polynomial.polyval(places, _interpolant(low, high, width))
        return low.step + width * float(places[heights.argmin()])


def _reach(end: End, width: float) -> float:
    """Return the share of the width over which the end's polynomial is trusted."""
    if len(end.terms) == 2:
        return 0.0
    moves = width * _GRID
    change = np.polynomial.polynomial.polyval(moves, [0, *end.terms[1:]])
    is_trusted = abs(end.terms[-1] * moves ** (len(end.terms) - 1)) <= _TRUSTED * abs(change)
    if is_trusted.all() or not is_trusted[0]:
        return 0.0
    return float(_GRID[is_trusted.argmin() - 1])


def _interpolant(low: End, high: End, width: float) -> np.ndarray:
    """Return the coefficients of the Hermite interpolant, with the bracket mapped to [0, 1]."""
    # Each condition fixes the interpolant's k-th Taylor coefficient at 0 or at 1.
    conditions = [
        (place, k, term * width**k)
        for place, end in enumerate((low, high))
        for k, term in enumerate(end.terms[:_MOST_TERMS])
    ]
    rows = [
        [math.comb(n, k) * place ** max(0, n - k) for n in range(len(conditions))]
        for place, k, _ in conditions
    ]
    return np.linalg.solve(np.array(rows, float), [value for _, _, value in conditions])
