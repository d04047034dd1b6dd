"""These options choose a solver and configure it."""

from __future__ import annotations

from dataclasses import dataclass

COMMON_OPTIONS = ("solver", "preconditioner", "seed", "float32")  # that every solver takes
SEARCH_OPTIONS = ("line_search", "wolfe_curvature")


@dataclass(frozen=True)
class SolverOptions:
    solver: str = "auto"
    line_search: str = "auto"
    wolfe_curvature: float | None = None
    preconditioner: str = "auto"
    approximation: str = "quadratic"
    seed: int = 0
    history: int | None = None
    subspace: int | None = None
    inner_solver: str = "tron"
    local_steps: int | None = None
    warm_start: str | None = None
    rho: str = "adaptive"
    batch_size: int | None = None
    step_size: float | None = None
    staleness: int | None = None
    cg_steps: int | None = None
    scheme: str = "strata-b"
    schedule: str = "deterministic"
    subsets: int | None = None
    float32: bool = False  # whether inner iterations may use it
