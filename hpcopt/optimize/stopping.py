"""The stop rules say when a solve is near enough to the optimum, or has run long enough."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum

from hpcopt.optimize.protocols import Objective

DEFAULT_GAP = 1e-6
DEFAULT_TOL = 1e-8
DEFAULT_MAX_ITER = 10_000
# Objectives that differ by less than this share of their size differ by rounding.
ROUNDING = 1e-12
_GAP_ROUNDING = 1e-9


class StopReason(Enum):
    """A stop reason says why a solve ended. Its value is the summary's `stop_reason`."""

    GAP = "gap"
    TOL = "tol"
    MAX_ITER = "max-iter"
    MAX_TIME = "max-time"
    ROUNDING = "rounding"
    DIVERGED = "diverged"
    HELD_OUT = "held-out"
    SIGNAL = "signal"
    INTERRUPTED = "interrupted"

    @property
    def converged(self) -> bool:
        return self in (StopReason.GAP, StopReason.TOL)


@dataclass(frozen=True)
class StopRules:
    """Stop rules are the user's limits on a solve. The first one that is met stops it."""

    gap: float | None = None  # on the proved (f - f*) / f*
    tol: float | None = None  # on the gradient norm, relative to that of a cold start
    max_iter: int | None = None
    max_time: float | None = None  # seconds


@dataclass(frozen=True)
class Target:
    """A target is the gap or the absolute gradient norm at which one solve has converged."""

    convexity: float
    gap: float | None
    gradient_norm: float | None

    @staticmethod
    def of(rules: StopRules, objective: Objective, cold_gradient_norm: float) -> Target:
        """Fill in the defaults: a gap where the objective can prove one, else a tolerance."""
        gap, tol = rules.gap, rules.tol
        if tol is None and not objective.has_proof:
            tol = DEFAULT_TOL
        elif tol is None and gap is None:
            gap = DEFAULT_GAP
        norm = None if tol is None else tol * cold_gradient_norm
        return Target(objective.convexity, gap, norm)

    def met(self, gap_bound: float | None, gradient_norm: float) -> StopReason | None:
        """Return the reason to call the solve converged, if there is one."""
        if self.gap is not None and gap_bound is not None and gap_bound <= self.gap:
            return StopReason.GAP
        if self.gradient_norm is not None and gradient_norm <= self.gradient_norm:
            return StopReason.TOL
        return None

    def seems_met(self, value: float, gradient_norm: float) -> bool:
        """Guess whether the target is met, without a pass over the data.

        The guess is f - f* <= |g|^2 / (2 * convexity), which is no proof if a weight is free.
        """
        excess = gradient_norm * gradient_norm / (2 * self.convexity) if self.convexity else value
        return self.met(relative(excess, value), gradient_norm) is not None


def relative(excess: float, value: float) -> float | None:
    """Return the bound on (f - f*) / f* that follows from one on f - f*, if any does."""
    if excess <= 0:  # No duality gap is negative by more than rounding.
        return 0.0 if excess >= -_GAP_ROUNDING * abs(value) else None
    return excess / (value - excess) if excess < value else None


class Stalled(Exception):
    """The method can make no more progress in its precision. All ranks raise it together."""

    reason = StopReason.ROUNDING


class Diverged(Stalled):
    """The iterates are moving away from the optimum, and the method cannot bring them back."""

    reason = StopReason.DIVERGED


def is_no_worse(new: float, old: float) -> bool:
    """Return whether an objective is no higher than before, up to rounding."""
    return new <= old + ROUNDING * abs(old)
