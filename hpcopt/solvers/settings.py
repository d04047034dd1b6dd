"""How a method is configured, and what it is given to work with."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpcopt.objectives.preconditioners import Identity
from hpcopt.objectives.protocols import Objective, Point, Preconditioner
from hpcopt.solvers.nonconvex_pels import NonconvexPels
from hpcopt.solvers.pels import Pels
from hpcopt.solvers.stopping import Target
from hpcopt.solvers.wolfe import Wolfe


@dataclass(frozen=True)
class Settings:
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


class Context:
    def __init__(self, objective: Objective, settings: Settings, target: Target) -> None:
        self.objective, self.settings, self.target = objective, settings, target
        self.space = objective.space
        self.inner_dtype: type = np.float32 if settings.float32 else np.float64
        curvature = settings.wolfe_curvature or (0.1 if settings.solver == "ncg" else 0.9)
        pels = Pels() if getattr(objective, "is_convex", True) else NonconvexPels()
        self.search = Wolfe(curvature) if settings.line_search == "wolfe" else pels

    def preconditioner(self, point: Point, dtype: type, thorough: bool) -> Preconditioner:
        if self.settings.preconditioner == "none":
            return Identity()
        return point.preconditioner(dtype, thorough)
