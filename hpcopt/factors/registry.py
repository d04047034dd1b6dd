"""This is the registry of the solvers of factorisations."""

from __future__ import annotations

from functools import partial

from hpcopt.factors.als import Als, AlsNcg
from hpcopt.factors.incremental import hamsi
from hpcopt.optimize.method import Solver
from hpcopt.optimize.options import SolverOptions


class FactorSolver(Solver):
    """This is a solver that describes itself by its solves or by its scheme."""

    def describe(self, options: SolverOptions) -> str:
        if "scheme" in self.option_names:
            variant = " as published" if options.variant == "paper" else ""
            return f"{options.solver}{variant} on {options.scheme}"
        solves = f"{options.cg_steps} CG steps" if options.cg_steps else "exact solves"
        return f"{options.solver} by {solves}"


_INCREMENTAL_OPTIONS = ("scheme", "schedule", "subsets", "step_size", "variant")

FACTOR_SOLVERS = {
    "als": FactorSolver(Als, ("cg_steps",), max_iter=100),
    "als-ncg": FactorSolver(AlsNcg, ("cg_steps",), max_iter=100),
    "hamsi": FactorSolver(
        partial(hamsi.build, has_memory=True), (*_INCREMENTAL_OPTIONS, "history"), max_iter=100
    ),
    "minibatch-gd": FactorSolver(
        partial(hamsi.build, has_memory=False), _INCREMENTAL_OPTIONS, max_iter=100
    ),
}
