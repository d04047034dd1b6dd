"""Fitting from a Spark DataFrame."""

from __future__ import annotations

import math
import warnings
from typing import Any

from hpcopt.backends.spark.frames import frame_dataset
from hpcopt.errors import InputError
from hpcopt.linear.compatibility import check_compatibility
from hpcopt.linear.fit import fit_linear
from hpcopt.linear.losses.registry import LOSSES
from hpcopt.linear.model import LinearModel
from hpcopt.linear.problem import LinearProblem
from hpcopt.linear.registry import SOLVERS
from hpcopt.optimize.options import SolverOptions
from hpcopt.optimize.stopping import StopRules
from hpcopt.parallel.communicator import Communicator
from hpcopt.parallel.threads import start_workers


def fit_dataframe(
    frame: Any,
    *,
    features: str = "features",
    label: str = "label",
    weight: str | None = None,
    loss: str = "logistic",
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
    """Fit a linear model on the executors that hold `frame`. The options are those of `train`.

    `features` names a column of MLlib's vectors or of arrays, whose first entry is feature 1.

    >>> model = hpcopt.fit_dataframe(spark.read.format("libsvm").load("data.svm"), lambda_=1e-4)
    >>> model.save("model.h5")
    """
    if loss not in LOSSES or solver not in ("auto", *SOLVERS):
        raise InputError(
            f"loss must be one of {', '.join(LOSSES)}, "
            f"and solver auto or one of {', '.join(SOLVERS)}."
        )
    c_is_right = c is None or (0 < c < math.inf and lambda_ is None)
    if not (c_is_right and 0 <= (lambda_ or 0) < math.inf and 0 <= l1_ratio <= 1):
        raise InputError("give c above 0 or lambda_ from 0 up, and l1_ratio from 0 to 1.")
    problem = LinearProblem(
        loss, c or 1.0, lambda_, l1_ratio=l1_ratio, intercept=intercept, standardize=standardize
    )
    options, rules = SolverOptions(solver), StopRules(gap, max_iter=max_iter)
    check_compatibility(problem, options, is_resident=False)
    with start_workers(Communicator()) as workers:
        data = frame_dataset(
            frame, features, label, weight, problem.label_rule, partitions, workers
        )
        try:
            fit = fit_linear(data, problem, options, rules)
        finally:
            data.shards.close()
    if not fit.reason.converged:
        warnings.warn(f"hpcopt stopped short, for the reason {fit.reason.value!r}.", stacklevel=2)
    return fit.model
