"""This peer is Spark MLlib. Beside it, hpcopt is timed on the very same cached DataFrame."""

from __future__ import annotations

import functools
from contextlib import ExitStack
from typing import Any

import numpy as np

from hpcopt.backends.spark import session
from hpcopt.comparison.peers.base import Fit, Peer, iterations_at, refuse_if
from hpcopt.comparison.runs import FROM_ITS_FRAME
from hpcopt.comparison.subjects import RatingsTable, Table

Array = np.ndarray


def _prepare(table: Table | RatingsTable, cores: int, stack: ExitStack) -> Fit:
    from hpcopt.backends.spark import mllib  # PyArrow is slow to import.

    _refuse_other_objectives(table)
    frame = _frame(table, cores, stack)
    if isinstance(table, RatingsTable):
        als = frame, table.problem.factors, table.problem.lambda_, table.problem.alpha
        return lambda effort: mllib.fit_als(*als, round(2 * 2**effort))
    problem, lambda_ = table.problem, table.lambda_
    if table.power is not None:
        power, curvature = table.power, _mean_curvature(table)
        return lambda effort: mllib.fit_glm(
            frame, power, lambda_, problem.intercept, round(2 * 1.4**effort), curvature
        )
    if problem.loss == "squared":
        return _least_squares(table, frame, "l-bfgs")
    if problem.loss == "hinge":
        return lambda e: mllib.fit_hinge(frame, lambda_, problem.intercept, iterations_at(e))
    return lambda effort: mllib.fit_logistic(
        frame, lambda_, problem.l1_ratio, problem.intercept, iterations_at(effort)
    )


def _prepare_normal_equations(table: Table, cores: int, stack: ExitStack) -> Fit:
    """Prepare MLlib's solver of one pass, which wins where columns are few."""
    from hpcopt.backends.spark.mllib import MOST_NORMAL_FEATURES

    refuse_if(isinstance(table, RatingsTable) or table.problem.loss != "squared", "such solver")
    refuse_if(table.ids.size > MOST_NORMAL_FEATURES, "room")
    return _least_squares(table, _frame(table, cores, stack), "normal")


def _prepare_ours(table: Table | RatingsTable, cores: int, stack: ExitStack) -> Fit:
    """Prepare hpcopt's own fit of the DataFrame, whose time includes converting its rows."""
    from hpcopt.estimators.spark import factorize_dataframe, fit_dataframe

    frame = _frame(table, cores, stack)

    def factorize(effort: float) -> list[Array]:
        assert isinstance(table, RatingsTable)
        problem = table.problem
        return factorize_dataframe(
            frame,
            factors=problem.factors,
            lambda_=problem.lambda_,
            implicit=problem.is_implicit,
            tol=1e-2 / 4**effort,
            partitions=cores,
        ).tables

    def fit(effort: float) -> tuple[Array, Array]:
        assert isinstance(table, Table)
        model = fit_dataframe(
            frame,
            weight="weight",
            offset="offset" if "offset" in frame.columns else None,
            loss=table.problem.loss,
            loss_parameter=table.parameter,
            lambda_=table.lambda_,
            l1_ratio=table.problem.l1_ratio,
            intercept=table.problem.intercept,
            gap=table.task.gap / 6**effort if table.lambda_ else None,
            partitions=cores,
        )
        return model.coef_, model.intercepts

    return factorize if isinstance(table, RatingsTable) else fit


def _refuse_other_objectives(table: Table | RatingsTable) -> None:
    from hpcopt.backends.spark.mllib import MOST_NORMAL_FEATURES

    if isinstance(table, RatingsTable):
        is_uncounted = table.problem.is_implicit and (table.values <= 0).any()
        refuse_if(is_uncounted, "penalty for implicit ratings of 0 or less")
        return
    problem, is_glm = table.problem, table.power is not None
    refuse_if(table.hidden, "such network")
    refuse_if(problem.loss == "huber", "Huber loss of a fixed scale")
    refuse_if(not (is_glm or problem.loss in ("logistic", "hinge", "squared")), "such loss")
    refuse_if(table.is_one_against_rest, "one against the rest")
    refuse_if(problem.l1_ratio and (is_glm or problem.loss == "hinge"), "L1 penalty with this loss")
    refuse_if(table.offsets is not None and problem.classifies, "offset for a classifier")
    refuse_if(
        is_glm and table.ids.size > MOST_NORMAL_FEATURES,
        f"solver for this loss with more than {MOST_NORMAL_FEATURES:,} features",
    )
    refuse_if(
        not problem.intercept and table.has_constant_column,
        "weight for a constant column. Use --intercept",
    )
    refuse_if(problem.loss == "squared" and not np.ptp(_targets(table)), "fit of a constant target")


@functools.cache
def _frame(table: Table | RatingsTable, cores: int, stack: ExitStack) -> Any:
    """Return the one cached DataFrame that all contenders of this process fit."""
    from hpcopt.backends.spark import mllib

    spark = stack.enter_context(mllib.mllib_session(cores, table.task.master))
    if isinstance(table, RatingsTable):
        return mllib.ratings_frame(spark, table.users, table.items, table.values, cores)
    offsets = None if table.power is None else table.offsets
    return mllib.labelled_frame(spark, table.x, _targets(table), table.weights, offsets, cores)


def _targets(table: Table) -> Array:
    """Return the labels, less any offsets where MLlib's estimator takes none."""
    return table.y if table.offsets is None or table.power else table.y - table.offsets


def _least_squares(table: Table, frame: Any, solver: str) -> Fit:
    from hpcopt.backends.spark.mllib import fit_squared

    problem, is_normal = table.problem, solver == "normal"
    deviation = float(np.cov(_targets(table), aweights=table.weights, bias=is_normal)) ** 0.5
    terms = frame, table.lambda_, problem.l1_ratio, problem.intercept
    return lambda effort: fit_squared(*terms, iterations_at(effort), deviation, solver)


def _mean_curvature(table: Table) -> float:
    """Return what MLlib multiplies a GLM's penalty by. Finding it costs the peer no time."""
    assert table.power is not None
    return float(np.average(np.exp((2 - table.power) * table.best_scores()), weights=table.weights))


PEER = Peer(
    lambda: not session.missing(),
    _prepare,
    other_solvers=(_prepare_normal_equations,),
    beside={FROM_ITS_FRAME: _prepare_ours},
)
