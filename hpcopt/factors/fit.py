"""This module fits a factorisation: it chooses a solver, runs it, and builds the model."""

from __future__ import annotations

import logging
import zlib
from dataclasses import replace
from typing import cast

import numpy as np

from hpcopt.backends.ratings import USERS, Ratings, RatingsBlock
from hpcopt.errors import InputError
from hpcopt.factors.incremental.hamsi import Incremental
from hpcopt.factors.lists.ranking import ItemSets
from hpcopt.factors.model import FactorModel
from hpcopt.factors.objective import FactorObjective, FactorPoint
from hpcopt.factors.problem import MOST_FACTORS, Factorisation
from hpcopt.factors.registry import FACTOR_SOLVERS
from hpcopt.factors.sharded import ShardedFactors
from hpcopt.io.ratings.pairs import Ids
from hpcopt.optimize.checkpoints.checkpointer import Checkpointer
from hpcopt.optimize.driver import Driver
from hpcopt.optimize.options import SolverOptions
from hpcopt.optimize.protocols import Objective
from hpcopt.optimize.solve import Fit, SolveContext, record_of, solve, start_measuring
from hpcopt.optimize.stopping import StopRules
from hpcopt.parallel.communicator import Communicator

Array = np.ndarray
log = logging.getLogger(__name__)
DEFAULT_TOL = 1e-3
_AUTO_CG_STEPS = 2
_FLOAT32_FROM = 1 << 21  # ratings times factors; a smaller problem gains nothing from float32
_FLOAT32_RANGE = 1e6  # Fourth powers of ratings within this factor of 1 are safe in float32.


def check_factorisation(
    problem: Factorisation, options: SolverOptions, is_resident: bool = True
) -> None:
    """Refuse a problem that is not defined, or that this solver or back end cannot solve."""
    is_incremental = options.solver in ("hamsi", "minibatch-gd")
    if not 1 <= problem.factors <= MOST_FACTORS:
        raise InputError(f"there can be 1 to {MOST_FACTORS} factors.")
    if problem.is_implicit and problem.biases:
        raise InputError("implicit ratings take no biases.")
    if problem.is_implicit and is_incremental:
        raise InputError("implicit ratings need als or als-ncg.")
    if problem.non_negative and (options.solver not in ("auto", "als") or options.cg_steps):
        raise InputError("non-negative factors need als, with its exact solves.")
    if is_incremental and not is_resident:
        raise InputError(f"{options.solver} needs MPI; als and als-ncg run on Spark.")


def fit_factors(
    ratings: Ratings,
    problem: Factorisation,
    options: SolverOptions = SolverOptions(),
    rules: StopRules = StopRules(),
    context: SolveContext = SolveContext(),
    *,
    may_shard: bool = False,
    keep_seen: bool = False,
    announces: bool = True,
) -> Fit[FactorModel]:
    """Fit a factorisation. With `may_shard`, each rank gets only its own users and items."""
    comm, ids = ratings.workers.comm, ratings.index.ids
    options = _choose_options(options, problem, ratings)
    if context.checkpointer and options.variant == "paper":
        raise InputError(
            "--variant paper never has the whole gradient, by which a checkpoint is checked. "
            "Leave out --checkpoint."
        )
    if context.checkpointer:
        options = _require_same_ratings(context.checkpointer, ratings, options)
    seconds = start_measuring(comm)

    solver = FACTOR_SOLVERS[options.solver]
    if announces:
        log.info("solver: %s", solver.describe(options))
    if options.variant == "paper":
        solver = replace(solver, descends=False)

    objective = FactorObjective(ratings, problem)
    space = objective.space

    def model_at(point: FactorPoint) -> FactorModel:
        tables = space.tables(point.w.astype(np.float64))
        return ShardedFactors.of(
            FactorModel(problem, ids, tables, ratings.counts, objective.mean), comm
        )

    rules = replace(rules, tol=DEFAULT_TOL if rules.tol is None else rules.tol)
    # These methods need no Hessian and no line of a point, and the driver itself needs neither.
    driver = Driver(cast(Objective, objective), solver, options, rules, seconds)
    cold = objective.first_vector(options.seed, np.float32 if options.float32 else np.float64)
    warm = _warm_vector(context.init, objective, cold) if context.init else None
    outcome = solve(driver, context, cold=cold, warm=warm, model_at=model_at, source=ratings.name)
    point, progress = cast(FactorPoint, outcome.point), outcome.progress
    if options.variant == "paper":  # It has reported estimates.
        point = objective.at(point.w)
        progress = replace(
            progress, objective=point.value, gradient_norm=space.norm(point.gradient)
        )

    seen = _seen_items(ratings) if keep_seen else None
    model = replace(model_at(point), settings=record_of(driver, progress), seen=seen)
    if isinstance(model, ShardedFactors) and not may_shard:
        model = model.whole()
    facts = {"train_rmse": None if problem.is_implicit else (point.loss / ratings.size) ** 0.5}
    if isinstance(driver.method, Incremental):
        facts["imbalance"] = driver.method.subsets.imbalance()
    return Fit(model, progress, outcome.reason, solver, options, facts)


def _seen_items(ratings: Ratings) -> ItemSets:
    """Return the items that each of this rank's users has rated."""
    offsets = np.concatenate([[0], np.cumsum(ratings.counts[USERS])])
    return ItemSets.of_offsets(offsets, np.concatenate(ratings.map(USERS, _items_of, [], [])))


def _items_of(block: RatingsBlock, own: list[Array], others: list[Array]) -> Array:
    return ItemSets.of_block(block).items


def _choose_options(
    options: SolverOptions, problem: Factorisation, ratings: Ratings
) -> SolverOptions:
    """Put a solver in the place of `auto`, and choose the precision to begin in."""
    if options.solver == "auto" and problem.non_negative:
        options = replace(options, solver="als")
    elif options.solver == "auto":
        options = replace(options, solver="als-ncg", cg_steps=options.cg_steps or _AUTO_CG_STEPS)
    size = abs(ratings.mean) + ratings.deviation
    if problem.alpha is not None:
        size = 1 + problem.alpha * size
    is_safe = 1 / _FLOAT32_RANGE < size < _FLOAT32_RANGE and problem.lambda_ < _FLOAT32_RANGE
    is_large = ratings.size * problem.width >= _FLOAT32_FROM
    return replace(options, float32=bool(options.cg_steps) and is_large and is_safe)


def _require_same_ratings(
    checkpointer: Checkpointer, ratings: Ratings, options: SolverOptions
) -> SolverOptions:
    """Refuse a checkpoint of other ratings. Return the options, with its precision if it exists."""
    digests = [_checksum(ids, ratings.workers.comm) for ids in ratings.index.ids]
    checkpointer.require({"data": str(ratings), "checksums of the ids": digests})
    options = replace(options, float32=checkpointer.earlier_choices(options).float32)
    if options.float32:  # Such a gradient is too coarse to show that a few ratings have changed.
        checkpointer.require({"mean and deviation": f"{ratings.mean:.9e}, {ratings.deviation:.7e}"})
    return options


def _checksum(own: Ids, comm: Communicator) -> int:
    """Return the CRC-32 of all ranks' ids, with a line break between each two."""
    checksum, separator = 0, ""
    for texts in filter(None, comm.in_rank_order(own.texts)):
        checksum = zlib.crc32((separator + "\n".join(texts)).encode(), checksum)
        separator = "\n"
    return comm.broadcast(checksum)


def _warm_vector(init: FactorModel, objective: FactorObjective, cold: Array) -> Array:
    """Return the cold start, with a model's vectors for the ids that it knows."""
    ratings, problem = objective.ratings, objective.problem
    if (init.problem.factors, init.problem.biases) != (problem.factors, problem.biases):
        raise InputError("the model to start from differs in its number of factors or its biases.")
    w, init = cold.copy(), init.for_ids(*(ids.texts for ids in ratings.index.ids))
    for side, table in enumerate(objective.space.tables(w)):
        places = init.ids[side].find(ratings.index.ids[side].texts)
        table[places >= 0] = init.tables[side][places[places >= 0]]
        if problem.non_negative:
            table[:, : problem.factors] = table[:, : problem.factors].clip(min=0)
    return w
