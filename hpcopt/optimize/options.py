"""Solver options choose a solver and configure it."""

from __future__ import annotations

from dataclasses import dataclass

COMMON_OPTIONS = ("solver", "preconditioner", "seed", "float32")  # that every solver takes
SEARCH_OPTIONS = ("line_search", "wolfe_curvature")


@dataclass(frozen=True)
class SolverOptions:
    """The options of all solvers share one record. Each `Solver` names the fields that it takes.

    None leaves a choice to the solver. Checkpoints name these fields, so none may be renamed.
    """

    solver: str = "auto"
    line_search: str = "auto"
    wolfe_curvature: float | None = None  # c2 of the strong Wolfe conditions
    preconditioner: str = "auto"
    approximation: str = "quadratic"  # FADL's local model
    seed: int = 0
    history: int | None = None  # the pairs that a quasi-Newton method keeps
    subspace: int | None = None  # the vectors in FADL's span; 0 searches along a line
    inner_solver: str = "tron"  # what minimises a local model
    local_steps: int | None = None  # a partition's work between two rounds
    warm_start: str | None = None
    rho: str = "adaptive"  # the rule for ADMM's penalty parameter
    batch_size: int | None = None
    step_size: float | None = None
    staleness: int | None = None
    cg_steps: int | None = None
    scheme: str = "strata-b"
    schedule: str = "deterministic"
    subsets: int | None = None
    variant: str | None = None  # "paper" for FADL or HAMSI as published
    float32: bool = False  # whether inner iterations may use float32
