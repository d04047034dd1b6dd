"""These records say how far a solve has come."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

from hpcopt.optimize.state import checkpointed


@checkpointed
@dataclass(frozen=True)
class Progress:
    """One line of the trace."""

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
    """The lowest objective and gradient norm so far, and when either was last lowered."""

    value: float
    gradient_norm: float
    iteration: int

    def after(self, progress: Progress) -> BestSoFar:
        lowest = (
            min(self.value, progress.objective),
            min(self.gradient_norm, progress.gradient_norm),
        )
        return self if lowest == self[:2] else BestSoFar(*lowest, progress.iteration)


@checkpointed
@dataclass(frozen=True)
class Snapshot:
    """All that a solve needs to go on."""

    state: Any
    progress: Progress
    record: BestSoFar
    cold_gradient_norm: float
