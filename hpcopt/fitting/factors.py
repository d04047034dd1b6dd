"""Fitting a factorisation, and judging it on held-out ratings."""

from __future__ import annotations

import logging
import zlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hpcopt.data.ratings.dealing import ITEMS, SIDES, USERS, Ratings, Sheet, grouped
from hpcopt.data.ratings.pairs import Pairs
from hpcopt.errors import InputError
from hpcopt.fitting.solving import Course, Fit, record_of, solve
from hpcopt.kernels.jit import clock
from hpcopt.models.factors import FactorModel, best_places
from hpcopt.models.metrics import Metrics
from hpcopt.objectives.factorisation import MOST_FACTORS, Factorisation, FactorObjective
from hpcopt.parallel.communicator import Counters
from hpcopt.solvers.driver import Driver
from hpcopt.solvers.settings import Settings
from hpcopt.solvers.stopping import StopRules

Array = np.ndarray
log = logging.getLogger(__name__)
DEFAULT_TOL = 1e-3
TOP = 10
_AUTO_CG_STEPS = 2
_MOST_RANKED_USERS, _SCORES_AT_ONCE = 10_000, 1 << 22


def check_factorisation(problem: Factorisation, settings: Settings, on_spark: bool = False) -> None:
    solver, is_incremental = settings.solver, settings.solver in ("hamsi", "minibatch-gd")
    refusals = {
        f"there can be 1 to {MOST_FACTORS} factors": not 1 <= problem.factors <= MOST_FACTORS,
        "implicit ratings take no biases": problem.alpha is not None and problem.biases,
        "implicit ratings need als or als-ncg": problem.alpha is not None and is_incremental,
        "non-negative factors need als, with its exact solves": problem.non_negative
        and (solver not in ("auto", "als") or settings.cg_steps),
        f"{solver} needs MPI; als and als-ncg run on Spark": on_spark and is_incremental,
    }
    for cause in filter(refusals.get, refusals):
        raise InputError(f"{cause}.")


def fit_factors(
    ratings: Ratings,
    problem: Factorisation,
    settings: Settings,
    rules: StopRules,
    course: Course = Course(),  # noqa: B008
    everywhere: bool = True,
) -> Fit:
    """Unless the model is wanted `everywhere`, only the root's has the factors."""
    start, comm = clock(), ratings.team.comm
    if checkpoint := course.checkpoint:
        digests = [zlib.crc32("\n".join(ids.texts).encode()) for ids in ratings.census.ids]
        checkpoint.require({"data": str(ratings), "checksums of the ids": digests})
    comm.counters = Counters()
    if settings.solver == "auto" and problem.non_negative:
        settings = replace(settings, solver="als")
    elif settings.solver == "auto":
        settings = replace(settings, solver="als-ncg", cg_steps=settings.cg_steps or _AUTO_CG_STEPS)
    rules = replace(rules, tol=DEFAULT_TOL if rules.tol is None else rules.tol)
    log.info("solver: %s", describe(settings))
    objective = FactorObjective(ratings, problem)
    space, counts = objective.space, [comm.concatenate(counts) for counts in ratings.counts]

    def model_at(point: Any, is_wanted: bool = True) -> FactorModel:
        table = (space.whole if is_wanted else space.on_root)(point.w).reshape(-1, problem.width)
        tables = np.split(table, [space.sizes[USERS]])
        return FactorModel(problem, ratings.census.ids, tables, counts, objective.mean)

    cold = objective.first_vector(settings.seed)
    driver = Driver(objective, settings, rules, lambda: clock() - start)  # type: ignore[arg-type]
    warm = course.init and _warm(course.init, objective, cold)
    point, progress, stop = solve(driver, course, cold, warm, model_at, ratings.name)
    model = replace(model_at(point, everywhere), settings=record_of(settings, rules, progress))
    loss = point.loss  # type: ignore[attr-defined]
    facts = {"train_rmse": (loss / ratings.size) ** 0.5 if problem.alpha is None else None}
    if subsets := getattr(driver.method, "subsets", None):
        facts["imbalance"] = subsets.imbalance()
    return Fit(model, progress, stop, settings, facts)


def describe(settings: Settings) -> str:
    if settings.solver.startswith("als"):
        solves = f"{settings.cg_steps} CG steps" if settings.cg_steps else "exact solves"
        return f"{settings.solver} by {solves}"
    return f"{settings.solver} on {settings.scheme}"


def _warm(init: FactorModel, objective: FactorObjective, cold: Array) -> Array:
    """The model's vectors for the ids that it knows."""
    ratings, w = objective.ratings, cold.copy()
    theirs, ours = init.problem, objective.problem
    if (theirs.factors, theirs.biases) != (ours.factors, ours.biases):
        raise InputError("the model to start from differs in its number of factors or its biases.")
    for side, table in enumerate(objective.space.tables(w)):
        places = init.ids[side].find(ratings.census.ids[side].texts[ratings.rows[side]])
        table[places >= 0] = init.tables[side][places[places >= 0]]
        if ours.non_negative:
            table[:, : ours.factors] = table[:, : ours.factors].clip(min=0)
    return w


def held_out_metrics(
    model: FactorModel, test: Sequence[Pairs], ratings: Ratings, ranked: bool
) -> Metrics:
    """Every rank has the whole model, and its own share of the test."""
    comm, is_implicit = ratings.team.comm, model.problem.alpha is not None
    truth = np.nan_to_num(np.concatenate([np.empty(0), *(run.ratings for run in test)]), nan=1.0)
    scores = np.concatenate([np.empty(0), *(model.scores(run.users, run.items) for run in test)])
    users, items = (
        np.concatenate(
            [np.empty(0, np.int32), *(run.side(side).places_in(model.ids[side]) for run in test)]
        )
        for side in SIDES
    )
    known = (users >= 0) & (items >= 0)
    rows, unknown, squares = comm.total(
        truth.size, np.count_nonzero(~known), np.square(scores - truth).sum()
    )
    metrics: Metrics = {"rows": int(rows), "unknown": int(unknown)}
    metrics["rmse"] = None if is_implicit else (squares / rows) ** 0.5
    if not ranked:
        return metrics
    liked = known & (truth > 0 if is_implicit else truth >= ratings.mean)
    keys = np.unique(comm.concatenate(users[liked].astype(np.int64) << 32 | items[liked]))
    order, offsets = grouped((keys >> 32).astype(np.int32), len(model.ids[USERS]))
    chosen = np.flatnonzero(np.diff(offsets))
    chosen = chosen[:: -(-max(1, chosen.size) // _MOST_RANKED_USERS)]
    wanted = chosen, offsets, (keys & 0xFFFFFFFF)[order]
    sums = comm.sum(np.sum(ratings.map(USERS, _ranking_sums, [], [], model, *wanted), axis=0))
    names = (f"{name}_at_{TOP}" for name in ("precision", "recall", "ndcg"))
    return metrics | {
        name: float(s / chosen.size) if chosen.size else None
        for name, s in zip(names, sums, strict=True)
    }


def _ranking_sums(
    sheet: Sheet,
    _: object,
    __: object,
    model: FactorModel,
    chosen: Array,
    offsets: Array,
    liked: Array,
) -> Array:
    """Over this sheet's chosen users, for their best items among those that they have not rated."""
    mine, sums = chosen[(sheet.rows.start <= chosen) & (chosen < sheet.rows.stop)], np.zeros(3)
    gains, step = 1 / np.log2(np.arange(TOP) + 2), max(1, _SCORES_AT_ONCE // len(model.ids[ITEMS]))
    for users in np.split(mine, range(step, mine.size, step)):
        scores = model.item_scores(model.tables[USERS][users])
        for row, place in zip(scores, users - sheet.first, strict=True):
            row[sheet.needed[sheet.columns[slice(*sheet.offsets[place : place + 2])]]] = -np.inf
        for user, best in zip(users, best_places(scores, TOP), strict=True):
            theirs = liked[offsets[user] : offsets[user + 1]]
            hits = (best[:, None] == theirs).any(axis=1)
            ndcg = gains[: hits.size] @ hits / gains[: theirs.size].sum()
            sums += hits.sum() / TOP, hits.sum() / theirs.size, ndcg
    return sums
