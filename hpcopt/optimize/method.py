"""A method is a step from one explicit state to the next. A solver is a method with its needs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from hpcopt.optimize.line_search.nonconvex_pels import NonconvexPels
from hpcopt.optimize.line_search.pels import Pels
from hpcopt.optimize.line_search.wolfe import Wolfe
from hpcopt.optimize.options import COMMON_OPTIONS, SolverOptions
from hpcopt.optimize.preconditioners import Identity
from hpcopt.optimize.protocols import Objective, Point, Preconditioner
from hpcopt.optimize.stopping import DEFAULT_MAX_ITER, Target
from hpcopt.parallel.space import Sharding

ObjectiveT = TypeVar("ObjectiveT", bound=Objective, covariant=True)


class Method(Protocol):
    """A method is all that the driver needs to run an algorithm."""

    def start(self, point: Any) -> Any:
        """Return the first state, at this point of the objective."""

    def step(self, state: Any) -> Any:
        """Return the next state, or raise `Stalled`. It may reuse the old state's buffers."""


class MethodContext(Generic[ObjectiveT]):
    """A context holds what a method works with: the objective, options, target and line search."""

    def __init__(self, objective: ObjectiveT, options: SolverOptions, target: Target) -> None:
        self.objective, self.options, self.target = objective, options, target
        self.space = objective.space
        self.inner_dtype: type = np.float32 if options.float32 else np.float64
        self.search = _line_search(options, objective.is_convex)

    def preconditioner(self, point: Point, dtype: type, thorough: bool) -> Preconditioner:
        """Return the point's preconditioner, unless the user has asked for none."""
        if self.options.preconditioner == "none":
            return Identity()
        return point.preconditioner(dtype, thorough)


def _line_search(options: SolverOptions, is_convex: bool) -> Pels | Wolfe:
    """Build the chosen search. NCG needs more exact steps than the others to stay conjugate."""
    if options.line_search == "wolfe":
        return Wolfe(options.wolfe_curvature or (0.1 if options.solver == "ncg" else 0.9))
    return Pels() if is_convex else NonconvexPels()


@dataclass(frozen=True)
class Solver:
    """A solver is an entry of a registry: how to build a method, and what that method needs."""

    build: Callable[[MethodContext[Any]], Method]
    option_names: tuple[str, ...] = ()  # the fields of `SolverOptions` that it alone may take
    needs_hessian: bool = False
    float32: bool = False  # whether it has inner iterations that can use float32
    descends: bool = True  # whether only rounding keeps it from lowering the objective
    sharding: Sharding = Sharding.TOUCHED
    max_iter: int = DEFAULT_MAX_ITER

    def options_in_use(self, options: SolverOptions) -> dict[str, Any]:
        """Return the options by name, without those that only other solvers take."""
        in_use = {*COMMON_OPTIONS, *self.option_names}
        return {name: value for name, value in asdict(options).items() if name in in_use}

    def describe(self, options: SolverOptions) -> str:
        """Name the solver for a person, with its line search if it has one."""
        search = {"pels": "PELS", "wolfe": "a Wolfe search"}.get(options.line_search)
        if search and "line_search" in self.option_names:
            return f"{options.solver} with {search}"
        return options.solver
