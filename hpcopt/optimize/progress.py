"""These records say how far a solve has come."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

from hpcopt.optimize.state import checkpointed


@checkpointed
@dataclass(frozen=True)
class Progress:
    """Progress is one line of the trace: where an iteration ended, and the total cost so far."""

    iteration: int
    seconds: float
    objective: float
    gradient_norm: float
    gap_bound: float | None
    line_search_evaluations: int
    data_passes: int
    comm_rounds: int
    comm_vector_rounds: int
    comm_bytes: int
    comm_seconds: float


@checkpointed
class BestSoFar(NamedTuple):
    """The record holds the lowest objective and gradient norm yet, and when either last fell."""

    value: float
    gradient_norm: float
    iteration: int

    def after(self, progress: Progress) -> BestSoFar:
        """Return the record with one more iteration taken into account."""
        value = min(self.value, progress.objective)
        gradient_norm = min(self.gradient_norm, progress.gradient_norm)
        if (value, gradient_norm) == (self.value, self.gradient_norm):
            return self
        return BestSoFar(value, gradient_norm, progress.iteration)


@checkpointed
@dataclass(frozen=True)
class Snapshot:
    """A snapshot is all that a solve needs to go on, and so is what a checkpoint saves."""

    state: Any
    progress: Progress
    record: BestSoFar
    cold_gradient_norm: float
