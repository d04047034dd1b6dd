"""What `auto` chooses. It looks at the size and shape of the data, and at nothing else."""

from __future__ import annotations

from dataclasses import replace

from hpcopt.data.shape import Shape
from hpcopt.objectives.linear import FACTORED_WIDTH
from hpcopt.solvers.settings import Settings
from hpcopt.solvers.table import SOLVERS

# With fewer non-zeros a pass takes under a millisecond, and float32 has nothing to save.
_LARGE = 1 << 20


def uses_float32(settings: Settings, shape: Shape) -> bool:
    """`--preconditioner none` asks for the methods as published, so it keeps float64 too."""
    capable = settings.solver == "auto" or SOLVERS[settings.solver].float32
    return capable and shape.nonzeros >= _LARGE and settings.preconditioner != "none"


def resolve(settings: Settings, shape: Shape, width: int) -> tuple[Settings, str]:
    """Settings without any `auto` solver or search, and the reason if a solver was chosen."""
    solver, reason = settings.solver, ""
    if solver == "auto" and shape.nonzeros < _LARGE:
        solver = "newton"
        narrow = width <= FACTORED_WIDTH
        reason = "the data is small" + " and its Hessian can be factored" * narrow
    elif solver == "auto":
        solver, reason = (
            "mixed-lbfgs",
            "the data is large, and this needs the fewest passes over it",
        )
    search = "pels" if settings.line_search == "auto" else settings.line_search
    float32 = uses_float32(settings, shape)
    return replace(settings, solver=solver, line_search=search, float32=float32), reason
