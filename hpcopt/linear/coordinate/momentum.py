"""Momentum speeds coordinate descent up as conjugate directions do steepest descent.

After an epoch, the model is minimised exactly in the span of that epoch's move and of the last few
steps. No weight leaves zero or a bound on the way, and none passes one. The moves' effects on the
rows are known, so only the columns of weights that come to rest are read.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from hpcopt.linear.coordinate import momentum_kernels

Array = np.ndarray
_MOVES = 3  # More hardly save an epoch.
_DAMPING = 1e-7  # of the diagonal, since the rows' changes are in float32
_STEPS = 1.0, 0.5, 0.25


class Iterate(NamedTuple):
    """These are weights, with what their move from the model's centre has changed."""

    w: Array
    slope_changes: Array  # curvatures * (X @ move)
    shift: float  # couplings @ move


class Momentum:
    """This remembers the last few steps, from a `start` on."""

    def __init__(self, model: tuple[Any, ...], start: Iterate) -> None:
        """`model` is the kernels' arguments, up to the curvatures."""
        self.model, self.count = model, 0
        self.moves, self.shifts = np.empty((_MOVES, start.w.size)), np.empty(_MOVES)
        self.changes = np.empty((_MOVES, start.slope_changes.size), np.float32)
        self.last = Iterate(start.w.copy(), start.slope_changes.copy(), start.shift)

    def carried_on(self, here: Iterate) -> Iterate:
        """Return the best iterate that is found beyond this one, which may be changed in place."""
        newest, self.count = self.count % _MOVES, self.count + 1
        self._record(newest, here)
        known = min(self.count, _MOVES)
        moves, changes, shifts = self.moves[:known], self.changes[:known], self.shifts[:known]
        slopes, hessian = np.zeros(known), np.zeros((known, known))
        momentum_kernels.model_in_span(*self._at(here, moves, changes, shifts, slopes, hessian))
        if np.isfinite(hessian.sum() + slopes.sum()):
            hessian.flat[:: known + 1] += _DAMPING * abs(hessian.diagonal()) + 1e-300
            here = self._searched(here, -np.linalg.solve(hessian, slopes), slopes)
        self._record(newest, here)
        self.last.w[:], self.last.slope_changes[:] = here.w, here.slope_changes
        self.last = self.last._replace(shift=here.shift)
        return here

    def _at(self, here: Iterate, *more: Any) -> tuple[Any, ...]:
        return *self.model, *here, *more

    def _record(self, place: int, here: Iterate) -> None:
        np.subtract(here.w, self.last.w, out=self.moves[place])
        np.subtract(here.slope_changes, self.last.slope_changes, out=self.changes[place])
        self.shifts[place] = here.shift - self.last.shift

    def _searched(self, here: Iterate, mix: Array, slopes: Array) -> Iterate:
        """Shorten a mix of the moves while the face's edges spoil much of what it promises."""
        best, least, known = None, 0.0, mix.size
        for step in _STEPS:
            end = here.w + (step * mix) @ self.moves[:known]
            change = (step * mix).astype(np.float32) @ self.changes[:known]
            shift = step * mix @ self.shifts[:known]
            shift, rise = momentum_kernels.keep_in_face(*self._at(here, end, change, shift))
            if rise < least:
                best, least = Iterate(end, change, here.shift + shift), rise
            elif best:
                break
            if rise < step * (1 - step / 2) * (mix @ slopes) / 2:
                break
        if best is None:
            return here
        best.slope_changes[:] += here.slope_changes
        return best
