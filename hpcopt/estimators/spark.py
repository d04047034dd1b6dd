"""These functions fit a model on the executors that hold a Spark DataFrame."""

from __future__ import annotations

import math
import numbers
import warnings
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

from hpcopt.backends.interface import Dataset
from hpcopt.backends.spark.sources.frames import (
    RatingColumns,
    RowColumns,
    frame_dataset,
    frame_ratings,
)
from hpcopt.errors import InputError
from hpcopt.factors.fit import check_factorisation, fit_factors
from hpcopt.factors.model import FactorModel
from hpcopt.factors.problem import Factorisation
from hpcopt.factors.registry import FACTOR_SOLVERS
from hpcopt.linear.compatibility import check_compatibility
from hpcopt.linear.fit import fit_linear
from hpcopt.linear.losses.registry import LOSSES
from hpcopt.linear.model import LinearModel
from hpcopt.linear.problem import GIVEN, LinearProblem
from hpcopt.linear.registry import SOLVERS
from hpcopt.optimize.options import SolverOptions
from hpcopt.optimize.stopping import StopReason, StopRules
from hpcopt.parallel.communicator import Communicator
from hpcopt.parallel.threads import Workers, start_workers
from hpcopt.supervised.preparing import prepared


def fit_dataframe(
    frame: Any,
    *,
    features: str = "features",
    label: str = "label",
    weight: str | None = None,
    offset: str | None = None,
    exposure: str | None = None,
    loss: str = "logistic",
    loss_parameter: float | None = None,
    c: float | None = None,
    lambda_: float | None = None,
    l1_ratio: float = 0.0,
    intercept: bool = False,
    standardize: bool = False,
    solver: str = "auto",
    gap: float | None = None,
    max_iter: int | None = None,
    partitions: int | None = None,
) -> LinearModel:
    """Fit a linear model to a Spark DataFrame, on the executors that hold it.

    Parameters
    ----------
    frame : pyspark.sql.DataFrame
        The rows. A null, a negative weight or a vector of another size is refused.
    features : str, default='features'
        The column of MLlib's vectors, or of arrays.
    label : str, default='label'
        The column to predict.
    weight, offset, exposure : str, default=None
        The columns of the rows' weights, of a known part of their scores, and of their exposures.
    loss : str, default='logistic'
        The name of the loss, as for `--loss`.
    loss_parameter : float, default=None
        Tweedie's power, Huber's delta or an insensitive loss's epsilon.
    c, lambda_ : float, default=None
        The weight of the summed loss, or else that of the penalty against the mean loss. Without
        either, c is 1.
    l1_ratio : float, default=0.0
        The L1 norm's share of the penalty.
    intercept, standardize : bool, default=False
        Whether to fit an intercept, and whether to penalise as if features had a deviation of 1.
    solver : str, default='auto'
        The name of the solver.
    gap : float, default=None
        Stop once the objective is proved to be within this share of its least. None means 1e-6.
    max_iter : int, default=None
        Stop after this many iterations.
    partitions : int, default=None
        The partitions to work on. None means one for each core.

    Returns
    -------
    model : linear model
        As `load_model` returns it.

    Examples
    --------
    >>> from hpcopt import fit_dataframe
    >>> from pyspark.sql import SparkSession
    >>> spark = SparkSession.builder.master("local[2]").getOrCreate()
    >>> frame = spark.createDataFrame([([1.0], "no"), ([3.0], "yes")], ["features", "label"])
    >>> fit_dataframe(frame, intercept=True).predict([[4]]).tolist()
    ['yes']
    """
    _require_partitions(partitions)
    problem = dataframe_problem(
        loss=loss,
        loss_parameter=loss_parameter,
        c=c,
        lambda_=lambda_,
        l1_ratio=l1_ratio,
        intercept=intercept,
        standardize=standardize,
        offset=GIVEN if offset or exposure else None,
    )
    if exposure and LOSSES[loss].link != "log":
        raise InputError(f"exposure needs a log link, which the {loss} loss lacks. Use offset.")
    names = RowColumns(features, label, weight, offset, exposure)
    rows = partial(frame_dataset, frame, names, problem.label_rule, partitions)
    return fit_on_spark(rows, problem, solver, gap, max_iter)


def dataframe_problem(
    loss: str,
    loss_parameter: float | None,
    lambda_: float | None,
    l1_ratio: float,
    c: float | None = None,
    **terms: Any,
) -> LinearProblem:
    """Return the problem with these terms, or refuse any that is out of range."""
    _require_choice("loss", loss, LOSSES)
    c_is_right = c is None or (0 < c < math.inf and lambda_ is None)
    if not (c_is_right and 0 <= (lambda_ or 0) < math.inf and 0 <= l1_ratio <= 1):
        raise InputError("give c above 0 or lambda_ from 0 up, and l1_ratio from 0 to 1.")
    has_epsilon = hasattr(LOSSES[loss], "epsilon")
    if loss_parameter is not None and not (has_epsilon or LOSSES[loss].parameter):
        raise InputError(f"the {loss} loss has no parameter.")
    return LinearProblem(
        loss=loss,
        c=c or 1.0,
        lambda_=lambda_,
        l1_ratio=l1_ratio,
        epsilon=loss_parameter if has_epsilon else None,
        loss_parameter=None if has_epsilon else loss_parameter,
        **terms,
    )


def fit_on_spark(
    rows: Callable[[Workers], AbstractContextManager[Dataset]],
    problem: LinearProblem,
    solver: str,
    gap: float | None,
    max_iter: int | None,
) -> LinearModel:
    """Fit a linear model to the rows that a context provides."""
    _require_choice("solver", solver, ["auto", *SOLVERS])
    options, rules = SolverOptions(solver), StopRules(gap, max_iter=max_iter)
    check_compatibility(problem, options, is_resident=False)
    with start_workers(Communicator()) as workers, rows(workers) as data:
        fit = fit_linear(prepared(data), problem, options, rules)
    _warn_if_short(fit.reason)
    return fit.model


def factorize_dataframe(
    frame: Any,
    *,
    user: str = "user",
    item: str = "item",
    rating: str | None = "rating",
    factors: int = 10,
    lambda_: float = 0.1,
    biases: bool = False,
    non_negative: bool = False,
    implicit: bool = False,
    alpha: float = 1.0,
    solver: str = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
    seed: int = 0,
    partitions: int | None = None,
) -> FactorModel:
    """Fit a recommender to a Spark DataFrame, on the executors that hold it.

    Parameters
    ----------
    frame : pyspark.sql.DataFrame
        The ratings. Ids are whole numbers or text.
    user, item, rating : str
        Their columns. With `implicit`, `rating=None` counts each row once.
    factors : int, default=10
        The length of each user's and item's vector.
    lambda_ : float, default=0.1
        The penalty on a vector's squared norm, for each of its ratings.
    biases, non_negative : bool, default=False
        Whether to add biases, and whether to keep all factors at 0 or above.
    implicit : bool, default=False
        Whether the data is clicks or plays, and not ratings.
    alpha : float, default=1.0
        An implicit pair's confidence is 1 + alpha * abs(count).
    solver : {'auto', 'als', 'als-ncg'}, default='auto'
        The method.
    tol, max_iter : number, default=None
        Stop at this share of the first gradient's norm (0.001), or after so many iterations (100).
    seed : int, default=0
        The seed of the random start.
    partitions : int, default=None
        The partitions to work on. None means one for each core.

    Returns
    -------
    model : factorisation
        As `load_model` returns it.

    Examples
    --------
    >>> from hpcopt import factorize_dataframe
    >>> from pyspark.sql import SparkSession
    >>> spark = SparkSession.builder.master("local[2]").getOrCreate()
    >>> plays = spark.createDataFrame([("ann", "a"), ("ann", "b"), ("bo", "a")], ["user", "item"])
    >>> model = factorize_dataframe(plays, rating=None, implicit=True, factors=1)
    >>> model.recommend("bo", 1, rated=["a"])[0][0]
    'b'
    """
    _require_choice("solver", solver, ["auto", *FACTOR_SOLVERS])
    _require_partitions(partitions)
    if not (0 <= lambda_ < math.inf and 0 <= alpha < math.inf):
        raise InputError("give lambda_ and alpha from 0 up.")
    if rating is None and not implicit:
        raise InputError("pairs without a rating need implicit=True.")
    problem = Factorisation(
        factors=factors,
        lambda_=lambda_,
        biases=biases,
        alpha=alpha if implicit else None,
        non_negative=non_negative,
    )
    options, rules = SolverOptions(solver, seed=seed), StopRules(tol=tol, max_iter=max_iter)
    check_factorisation(problem, options, is_resident=False)
    names = RatingColumns(user, item, rating)
    with (
        start_workers(Communicator()) as workers,
        frame_ratings(frame, names, implicit, partitions, workers) as ratings,
    ):
        fit = fit_factors(ratings, problem, options, rules)
    _warn_if_short(fit.reason)
    return fit.model


def _require_choice(name: str, value: str, choices: Iterable[str]) -> None:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")


def _require_partitions(partitions: object) -> None:
    if not (
        partitions is None or (isinstance(partitions, numbers.Integral) and int(partitions) > 0)
    ):
        raise InputError(f"partitions must be a whole number from 1 up, not {partitions!r}.")


def _warn_if_short(reason: StopReason) -> None:
    if not reason.converged:
        warnings.warn(f"hpcopt stopped short, for the reason {reason.value!r}.", stacklevel=3)
