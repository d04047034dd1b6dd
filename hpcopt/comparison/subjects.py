"""A subject is data in the form that peers take. It judges their fits by NumPy and SciPy alone."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np
import scipy.sparse as sp
from scipy.special import huber, logsumexp, xlogy

from hpcopt.backends.interface import KnownFeatures
from hpcopt.backends.mpi.backend import MpiBackend
from hpcopt.backends.mpi.dataset import MpiDataset
from hpcopt.backends.ratings import USERS
from hpcopt.factors.loading import load_ratings
from hpcopt.factors.metrics import held_out_metrics
from hpcopt.factors.model import FactorModel
from hpcopt.factors.problem import Factorisation
from hpcopt.io.labels import class_numbers
from hpcopt.io.options import LabelRule, ReadOptions
from hpcopt.io.rows import Rows
from hpcopt.linear.fit import fit_linear
from hpcopt.linear.model import LinearModel
from hpcopt.linear.offsets import OffsetColumns
from hpcopt.linear.problem import GIVEN, LinearProblem
from hpcopt.matrices.sparse import Sparse
from hpcopt.networks.model import NetworkModel
from hpcopt.optimize.stopping import StopRules
from hpcopt.parallel.communicator import Communicator
from hpcopt.parallel.threads import Threads, Workers
from hpcopt.supervised.held_out import Scorer, scorer
from hpcopt.supervised.label_map import LabelMap
from hpcopt.supervised.predictor import Predictor
from hpcopt.supervised.preparing import prepared

Array = np.ndarray
_PAIRS_AT_ONCE = 1 << 14


def _half_deviance(scores: Array, y: Array, power: float) -> Array:
    means = np.exp(scores)
    if power == 1:
        return xlogy(y, y / means) - y + means
    if power == 2:
        return y / means - 1 - np.log(y / means)
    a, b = 2 - power, 1 - power
    return y**a / (a * b) - y * means**b / b + means**a / a


# These are the losses that peers may be compared on, as functions of the scores, the targets and
# the loss's parameter. A class's target is 1 or -1.
FORMULAS: dict[str, Callable[[Array, Array, Any], Array]] = {
    "logistic": lambda scores, y, _: np.logaddexp(0, -y * scores),
    "squared-hinge": lambda scores, y, _: np.maximum(0, 1 - y * scores) ** 2,
    "hinge": lambda scores, y, _: np.maximum(0, 1 - y * scores),
    "squared": lambda scores, y, _: (scores - y) ** 2,
    "squared-epsilon-insensitive": lambda scores, y, p: np.maximum(0, abs(scores - y) - p) ** 2,
    "epsilon-insensitive": lambda scores, y, p: np.maximum(0, abs(scores - y) - p),
    "huber": lambda scores, y, delta: huber(delta, scores - y),
    "poisson": lambda scores, y, _: _half_deviance(scores, y, 1),
    "gamma": lambda scores, y, _: _half_deviance(scores, y, 2),
    "tweedie": _half_deviance,
}


class Task(NamedTuple):
    """A task tells a peer's process what to read, what to minimise and when to stop."""

    data: str
    problem: dict[str, Any]  # a LinearProblem's fields with any `hidden`, or a factorisation's
    reading: dict[str, Any]
    cores: int
    test: str | None = None
    holdout: float | None = None
    master: str | None = None  # Spark's
    gap: float = 1e-6
    target: float = 0.0  # the objective that lies within that gap
    max_time: float = 60.0  # of one fit
    most_effort: int = 14

    def backend(self) -> MpiBackend:
        return MpiBackend(Workers(Communicator(), Threads(self.cores, self.cores)))


def subject_of(fields: dict[str, Any]) -> Table | RatingsTable:
    """Read the data of the task that has these fields."""
    task = Task(**fields)
    return RatingsTable(task) if "factors" in task.problem else Table.of(task)


@dataclass(eq=False)
class Table:
    """A table holds the columns in use as one matrix. Classes are numbered from 0."""

    task: Task
    problem: LinearProblem  # For a network, it gives the loss and the penalty.
    hidden: tuple[int, ...]
    label_map: LabelMap
    data: MpiDataset
    offset_columns: OffsetColumns
    ids: Array
    x: Any
    y: Array
    weights: Array
    offsets: Array | None
    score: Scorer | None  # of a model on the held-out rows

    @staticmethod
    def of(task: Task) -> Table:
        terms = dict(task.problem)
        hidden = tuple(terms.pop("hidden", ()))
        problem = LinearProblem(**terms)
        backend, reading = task.backend(), ReadOptions(problem.label_rule, **task.reading)
        data, test = backend.load(task.data, reading), None
        if task.holdout:
            data, test = data.hold_out(task.holdout, reading.seed)
        elif task.test:
            test = backend.load(task.test, reading, KnownFeatures(data.name, data.encoding))
        columns = OffsetColumns.of(data, problem)
        data = cast(MpiDataset, prepared(data, untouched=columns.ids))
        label_map = LabelMap.of(problem, data)
        offsets = None
        if columns.ids:
            offsets = np.concatenate(list(map(columns.of_rows, data.blocks)))
            data = data.changed(columns.taken_out)
        ids, rows, classes = data.ids_in_use(), Rows.stack(data.blocks), label_map.classes
        return Table(
            task=task,
            problem=problem,
            hidden=hidden,
            label_map=label_map,
            data=data,
            offset_columns=columns,
            ids=ids,
            x=_matrix(rows, ids),
            y=class_numbers(rows.labels, classes).astype(np.float64) if classes else rows.labels,
            weights=rows.all_weights(),
            offsets=offsets,
            score=scorer(test, classes) if test else None,
        )

    @property
    def c(self) -> float:
        """Return the strength in LIBLINEAR's form, which is infinite without a penalty."""
        if self.problem.lambda_ is None:
            return self.problem.c
        return float(np.divide(1, self.problem.lambda_ * self.weights.sum()))

    @property
    def lambda_(self) -> float:
        return float(1 / (self.c * self.weights.sum()))

    @property
    def parameter(self) -> float | None:
        """Return the loss's own number, such as Tweedie's power, if it has one."""
        loss = self.problem.pointwise_loss
        return getattr(loss, loss.parameter.name if loss.parameter else "epsilon", None)

    @property
    def power(self) -> float | None:
        """Return the power of the mean that gives the variance, if the link is the logarithm."""
        return {"poisson": 1.0, "gamma": 2.0, "tweedie": self.parameter}.get(self.problem.loss)

    @property
    def is_one_against_rest(self) -> bool:
        return self.label_map.outputs > 1 and not self.label_map.is_softmax

    @property
    def has_constant_column(self) -> bool:
        """Return whether a column has one value, other than 0, in all rows that count."""
        x = self.x[self.weights > 0]
        lowest, highest = x.min(axis=0), x.max(axis=0)
        if sp.issparse(x):
            lowest, highest = lowest.toarray(), highest.toarray()
        return bool(np.any((lowest == highest) & (lowest != 0)))

    def best_scores(self) -> Array:
        """Return a regression's scores at hpcopt's own optimum."""
        given = None if self.offsets is None else GIVEN
        problem = replace(self.problem, offset=given, exposure=None)
        model = fit_linear(self.data.copy(), problem, rules=StopRules(gap=1e-10)).model
        scores = np.concatenate(list(map(model.scores, self.data.blocks)))
        return scores if self.offsets is None else scores + self.offsets

    def judge(self, fitted: Any) -> dict[str, Any]:
        """Return a fit's objective and its held-out metrics.

        `fitted` holds weights by output and column, and intercepts; or a network's layers.
        """
        problem = self.problem
        w, scores, model = self._network(fitted) if self.hidden else self._linear(*fitted)
        penalty = problem.l1_ratio * abs(w).sum() + (1 - problem.l1_ratio) * np.square(w).sum() / 2
        loss = float(np.ravel(self.label_map.cost)[0]) * (self.weights @ self._losses(scores))
        test = self.score(model) if self.score else {}
        return {"objective": float(problem.penalty * penalty + loss), "test": test}

    def _linear(self, weights: Array, intercepts: Array) -> tuple[Array, Array, Predictor]:
        """Return a linear fit's penalised weights, its scores, and the model."""
        weights, intercepts = np.asarray(weights, np.float64), np.asarray(intercepts, np.float64)
        scores = self.x @ weights.T + intercepts
        if self.offsets is not None:
            scores += self.offsets[:, None]
        model = LinearModel(
            weights=weights,
            intercepts=intercepts,
            is_softmax=self.label_map.is_softmax,
            link=self.problem.pointwise_loss.link,
            offset_columns=self.offset_columns,
            settings=self.problem.as_settings(),
            **self._common_fields(),
        )
        return weights, scores, model

    def _network(self, layers: list[tuple[Array, Array]]) -> tuple[Array, Array, Predictor]:
        """Return a network's penalised weights, its scores, and the model."""
        scores = self.x
        for level, (weights, biases) in enumerate(layers):
            scores = (np.tanh(scores) if level else scores) @ weights + biases
        model = NetworkModel(layers=layers, activation="tanh", **self._common_fields())
        return np.concatenate([weights.ravel() for weights, _ in layers]), scores, model

    def _common_fields(self) -> dict[str, Any]:
        shape = self.data.shape
        fields = {"loss": self.problem.loss, "ids": self.ids, "labels": self.label_map.classes}
        return fields | {"index_base": shape.index_base, "features": shape.features}

    def _losses(self, scores: Array) -> Array:
        formula, classes = FORMULAS[self.problem.loss], self.label_map.classes
        if classes is None:
            return formula(scores[:, 0], self.y, self.parameter)
        is_own = self.y[:, None] == np.arange(len(classes))[-scores.shape[1] :]
        if self.label_map.is_softmax:
            return logsumexp(scores, axis=1) - scores[is_own]
        return formula(scores, np.where(is_own, 1.0, -1.0), None).sum(axis=1)


def _matrix(rows: Rows, ids: Array) -> Any:
    """Return the rows' columns in use, as an array if they are mostly filled and else as CSR."""
    features = rows.features
    if not isinstance(features, Sparse):
        return features
    columns = np.searchsorted(ids, features.indices).astype(np.int32)
    parts = features.all_values(), columns, features.offsets.astype(np.int32)
    x = sp.csr_matrix(parts, (len(rows), ids.size))
    return x.toarray() if x.nnz > 0.5 * len(rows) * ids.size else x


class RatingsTable:
    """This table's users and items are numbered from 0, and no pair is repeated."""

    def __init__(self, task: Task) -> None:
        self.task, terms = task, task.problem
        is_implicit = bool(terms.get("implicit"))
        self.problem = Factorisation(
            terms["factors"], terms.get("lambda_", 0.1), alpha=1.0 if is_implicit else None
        )
        rule = LabelRule.REQUIRED if is_implicit else LabelRule.NUMBER
        reading = ReadOptions(rule, **task.reading)
        self.ratings, self.test = load_ratings(
            task.backend(), task.data, reading, is_implicit, task.test, task.holdout
        )
        block = self.ratings.blocks[USERS]
        self.users = np.repeat(np.arange(block.offsets.size - 1), np.diff(block.offsets))
        self.items, self.values = block.needed[block.columns], block.ratings

    def judge(self, tables: list[Array]) -> dict[str, Any]:
        """Return the objective and the held-out metrics of the users' and items' factors."""
        problem, (users, items), counts = self.problem, tables, self.ratings.counts
        runs = (slice(k, k + _PAIRS_AT_ONCE) for k in range(0, self.values.size, _PAIRS_AT_ONCE))
        scores = np.concatenate(
            [np.einsum("ij,ij->i", users[self.users[r]], items[self.items[r]]) for r in runs]
        )
        if problem.alpha is None:
            loss = np.square(scores - self.values).sum()
        else:
            rated = (1 + problem.alpha * abs(self.values)) * np.square(scores - (self.values > 0))
            loss = np.vdot(users.T @ users, items.T @ items) + np.sum(rated - scores * scores)
        norms = sum(
            n @ np.square(table).sum(axis=1) for n, table in zip(counts, tables, strict=True)
        )
        test = {}
        if self.test:
            model = FactorModel(problem, self.ratings.index.ids, tables, counts, 0.0)
            test = held_out_metrics(model, self.test, self.ratings, problem.is_implicit)
        return {"objective": float(loss + problem.lambda_ * norms), "test": test}
