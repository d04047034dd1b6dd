"""Fitting a factorisation, and judging it on held-out ratings."""

from __future__ import annotations

import logging
import zlib
from dataclasses import replace
from typing import Any

import numpy as np

from hpcopt.backends.ratings import USERS, Ratings
from hpcopt.errors import InputError
from hpcopt.factors.model import FactorModel
from hpcopt.factors.objective import FactorObjective
from hpcopt.factors.problem import MOST_FACTORS, Factorisation
from hpcopt.factors.registry import FACTOR_SOLVERS
from hpcopt.optimize.driver import Driver
from hpcopt.optimize.options import SolverOptions
from hpcopt.optimize.solve import Fit, SolveContext, record_of, solve, start_measuring
from hpcopt.optimize.stopping import StopRules

Array = np.ndarray
log = logging.getLogger(__name__)
DEFAULT_TOL = 1e-3
_AUTO_CG_STEPS = 2


def check_factorisation(
    problem: Factorisation, options: SolverOptions, is_resident: bool = True
) -> None:
    solver, is_incremental = options.solver, options.solver in ("hamsi", "minibatch-gd")
    refusals = {
        f"there can be 1 to {MOST_FACTORS} factors": not 1 <= problem.factors <= MOST_FACTORS,
        "implicit ratings take no biases": problem.alpha is not None and problem.biases,
        "implicit ratings need als or als-ncg": problem.alpha is not None and is_incremental,
        "non-negative factors need als, with its exact solves": problem.non_negative
        and (solver not in ("auto", "als") or options.cg_steps),
        f"{solver} needs MPI; als and als-ncg run on Spark": is_incremental and not is_resident,
    }
    for cause in filter(refusals.get, refusals):
        raise InputError(f"{cause}.")


def fit_factors(
    ratings: Ratings,
    problem: Factorisation,
    options: SolverOptions = SolverOptions(),
    rules: StopRules = StopRules(),
    context: SolveContext = SolveContext(),
    *,
    everywhere: bool = True,
) -> Fit[FactorModel]:
    """Fit a factorisation. Unless it is wanted `everywhere`, only rank 0's model has factors."""
    comm, ids = ratings.workers.comm, ratings.index.ids
    if context.checkpointer:
        digests = [zlib.crc32("\n".join(side.texts).encode()) for side in ids]
        context.require({"data": str(ratings), "checksums of the ids": digests})
    seconds = start_measuring(comm)

    options = _choose_options(options, problem)
    solver = FACTOR_SOLVERS[options.solver]
    log.info("solver: %s", solver.describe(options))

    objective = FactorObjective(ratings, problem)
    space, counts = objective.space, [comm.concatenate(counts) for counts in ratings.counts]

    def model_at(point: Any, on_all_ranks: bool = True) -> FactorModel:
        w = space.whole(point.w) if on_all_ranks else space.on_root(point.w)
        tables = np.split(w.reshape(-1, problem.width), [space.sizes[USERS]])
        return FactorModel(problem, ids, tables, counts, objective.mean)

    rules = replace(rules, tol=DEFAULT_TOL if rules.tol is None else rules.tol)
    driver = Driver(objective, solver, options, rules, seconds)  # type: ignore[arg-type]
    cold = objective.first_vector(options.seed)
    warm = _warm(context.init, objective, cold) if context.init else None
    point, progress, reason = solve(
        driver, context, cold=cold, warm=warm, model_at=model_at, source=ratings.name
    )

    model = replace(model_at(point, everywhere), settings=record_of(driver, progress))
    loss = point.loss  # type: ignore[attr-defined]
    facts = {"train_rmse": (loss / ratings.size) ** 0.5 if problem.alpha is None else None}
    if subsets := getattr(driver.method, "subsets", None):
        facts["imbalance"] = subsets.imbalance()
    return Fit(model, progress, reason, solver, options, facts)


def _choose_options(options: SolverOptions, problem: Factorisation) -> SolverOptions:
    """Put a solver in the place of `auto`."""
    if options.solver != "auto":
        return options
    if problem.non_negative:
        return replace(options, solver="als")
    return replace(options, solver="als-ncg", cg_steps=options.cg_steps or _AUTO_CG_STEPS)


def _warm(init: FactorModel, objective: FactorObjective, cold: Array) -> Array:
    """The model's vectors for the ids that it knows."""
    ratings, w = objective.ratings, cold.copy()
    theirs, ours = init.problem, objective.problem
    if (theirs.factors, theirs.biases) != (ours.factors, ours.biases):
        raise InputError("the model to start from differs in its number of factors or its biases.")
    for side, table in enumerate(objective.space.tables(w)):
        places = init.ids[side].find(ratings.index.ids[side].texts[ratings.rows[side]])
        table[places >= 0] = init.tables[side][places[places >= 0]]
        if ours.non_negative:
            table[:, : ours.factors] = table[:, : ours.factors].clip(min=0)
    return w
