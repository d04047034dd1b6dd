"""The peers, each set to minimise hpcopt's objective. One that cannot do so says why.

A peer prepares a fit, which takes an effort from 0 up: one more is twice the iterations, or a
tolerance several times tighter. Only the fit is timed, so converting the data is free.
"""

from __future__ import annotations

import importlib.util
import os
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from hpcopt.backends.spark import session
from hpcopt.comparison.subjects import RatingsTable, Table
from hpcopt.errors import Failure, InputError
from hpcopt.io.arrays import matrix_blocks
from hpcopt.io.libsvm.writer import write_libsvm
from hpcopt.linear.liblinear import SOLVER_TYPES
from hpcopt.model_files import load_model

Array = np.ndarray
Fit = Callable[[float], Any]


class Peer(NamedTuple):
    is_installed: Callable[[], object]
    prepare: Callable[[Any, int, ExitStack], Fit]


def subject_of(task: dict[str, Any]) -> Any:
    return RatingsTable(task) if "factors" in task["problem"] else Table.of(task)


def _refuse(**reasons: object) -> None:
    for what in filter(reasons.get, reasons):
        raise InputError(f"cannot minimise this objective: it has no {what.replace('_', ' ')}")


def _scikit_learn(table: Table, cores: int, stack: ExitStack) -> Fit:
    from sklearn import linear_model, svm

    _refuse(factorisation=isinstance(table, RatingsTable))
    if table.hidden:
        return _perceptron(table)
    problem, c, ratio = table.problem, table.c, table.problem.l1_ratio
    many = {"fit_intercept": problem.intercept, "max_iter": 10**5}
    if problem.loss == "logistic":
        _refuse(one_against_the_rest=table.label_map.outputs > 1 and not table.label_map.is_softmax)
        solver = "saga" if ratio else "newton-cg"
        model = linear_model.LogisticRegression(C=c, solver=solver, **many)
        if ratio:  # Before version 1.8, the ratio counts only with this penalty.
            is_old = model.get_params().get("penalty") == "l2"
            model.set_params(l1_ratio=ratio, **{"penalty": "elasticnet"} if is_old else {})
    elif problem.loss == "squared" and ratio:
        model = linear_model.ElasticNet(table.lambda_ / 2, l1_ratio=ratio, **many)
    elif problem.loss == "squared":
        model = linear_model.Ridge(1 / (2 * c), **many)
    elif problem.epsilon is not None:
        _refuse(free_intercept=problem.intercept, L1_penalty=ratio)
        model = svm.LinearSVR(
            C=c, epsilon=problem.epsilon, loss="squared_epsilon_insensitive", **many
        )
    else:
        _refuse(free_intercept=problem.intercept, elastic_net=0 < ratio < 1)
        model = svm.LinearSVC("l1" if ratio else "l2", problem.loss.replace("-", "_"), C=c, **many)

    def fit(effort: float) -> tuple[Array, Array]:
        model.set_params(tol=1e-2 / 6**effort).fit(table.x, table.y, table.weights)
        weights = np.atleast_2d(model.coef_)
        return weights, np.broadcast_to(model.intercept_, len(weights))

    return fit


def _perceptron(table: Table) -> Fit:
    from sklearn.neural_network import MLPClassifier, MLPRegressor

    kind, halving = (MLPClassifier, 1) if table.label_map.classes else (MLPRegressor, 2)
    terms = {"solver": "lbfgs", "alpha": 1 / (halving * table.c), "tol": 0, "max_fun": 10**6}
    model = kind(table.hidden, "tanh", random_state=0, **terms)
    _refuse(row_weights=(table.weights != 1).any())

    def fit(effort: float) -> Any:
        model.set_params(max_iter=round(4 * 2**effort)).fit(table.x, table.y)
        return [*zip(model.coefs_, model.intercepts_, strict=True)]

    return fit


class _Liblinear:
    """By its Python package if that is there. The program's time for reading is subtracted."""

    def __init__(self, table: Table, cores: int, stack: ExitStack) -> None:
        _refuse(such_model=isinstance(table, RatingsTable) or table.hidden)
        problem, self.table = table.problem, table
        loss = SOLVER_TYPES[11].loss if problem.loss == "squared" else problem.loss
        types = [
            n for n, kind in SOLVER_TYPES.items() if kind[1:] == (loss, problem.l1_ratio, True)
        ]
        _refuse(
            such_penalty=not types or np.isinf(table.c),
            softmax=table.label_map.is_softmax,
            free_intercept=problem.intercept,
            row_weights=(table.weights != 1).any(),
        )
        self.flags = [
            "-q",
            "-s",
            str(types[0]),
            "-c",
            repr(table.c),
            "-p",
            repr(problem.epsilon or 0),
        ]
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        self.data = os.path.join(folder, "d")
        self.model = os.path.join(folder, "m")
        self.rows = None
        if importlib.util.find_spec("liblinear"):
            from liblinear.liblinearutil import parameter
            from liblinear.liblinearutil import problem as rows_of

            self.rows = rows_of(table.y, sp.csr_matrix(table.x))
            self.flags += ["-m", str(cores)] * (hasattr(parameter(), "nr_thread") and types[0] != 3)
        else:
            with open(self.data, "wb") as file:
                write_libsvm(file, matrix_blocks(table.x, table.y, 1))
            self.reading = 0.0
            self.reading = min(self._train(1e30) for _ in range(2))

    def __call__(self, effort: float) -> tuple[Array, Array]:
        self.seconds = self._train(0.1 / 5**effort)
        model = load_model(self.model)
        weights = np.pad(model.coef_, [(0, 0), (0, self.table.ids.size - model.features)])
        if model.labels and len(weights) > 1:
            weights = weights[np.argsort(model.labels)]
        return weights * (-1 if model.labels == [1, 0] else 1), np.zeros(len(weights))

    def _train(self, tolerance: float) -> float:
        flags, start = [*self.flags, "-e", repr(tolerance)], time.perf_counter()
        if self.rows is None:
            if subprocess.run(["liblinear-train", *flags, self.data, self.model]).returncode:
                raise Failure("liblinear-train failed")
            return max(1e-4, time.perf_counter() - start - self.reading)
        from liblinear.liblinearutil import parameter, save_model, train

        model = train(self.rows, parameter(" ".join(flags)))
        seconds = time.perf_counter() - start
        save_model(self.model, model)
        return seconds


def _mllib(table: Table | RatingsTable, cores: int, stack: ExitStack) -> Fit:
    from hpcopt.backends.spark import mllib

    if isinstance(table, RatingsTable):
        spark = stack.enter_context(mllib.mllib_session(cores))
        ratings = mllib.ratings_frame(spark, table.users, table.items, table.values)
        als = ratings, table.problem.factors, table.problem.lambda_, table.problem.alpha
        return lambda effort: mllib.fit_als(*als, round(2 * 2**effort))
    problem, label_map = table.problem, table.label_map
    _refuse(
        such_network=table.hidden,
        such_loss=problem.loss not in ("logistic", "squared"),
        one_against_the_rest=label_map.outputs > 1 and not label_map.is_softmax,
    )
    spark = stack.enter_context(mllib.mllib_session(cores))
    frame = mllib.labelled_frame(spark, table.x, table.y, table.weights)
    terms = frame, table.lambda_, problem.l1_ratio, problem.intercept
    deviation = float(np.cov(table.y, aweights=table.weights)) ** 0.5

    def fit(effort: float) -> tuple[Array, Array]:
        iterations = round(4 * 2**effort)
        if problem.loss == "logistic":
            return mllib.fit_logistic(*terms, iterations)
        return mllib.fit_squared(*terms, iterations, deviation)

    return fit


PEERS = {
    "scikit-learn": Peer(lambda: True, _scikit_learn),
    "liblinear": Peer(
        lambda: importlib.util.find_spec("liblinear") or shutil.which("liblinear-train"), _Liblinear
    ),
    "mllib": Peer(lambda: not session.missing(), _mllib),
}
