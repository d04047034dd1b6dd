"""Data in the form that peers take, and their objectives recomputed by NumPy and SciPy alone."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.special import logsumexp

from hpcopt.backends.interface import Dataset, KnownFeatures
from hpcopt.backends.mpi.backend import MpiBackend
from hpcopt.backends.ratings import USERS
from hpcopt.factors.loading import load_ratings
from hpcopt.factors.metrics import held_out_metrics
from hpcopt.factors.model import FactorModel
from hpcopt.factors.problem import Factorisation
from hpcopt.io.labels import class_numbers
from hpcopt.io.options import LabelRule, ReadOptions
from hpcopt.io.rows import Rows
from hpcopt.linear.model import LinearModel
from hpcopt.linear.problem import LinearProblem
from hpcopt.matrices.sparse import Sparse
from hpcopt.networks.model import NetworkModel
from hpcopt.parallel.communicator import Communicator
from hpcopt.parallel.threads import Threads, Workers
from hpcopt.supervised.held_out import scorer
from hpcopt.supervised.label_map import LabelMap
from hpcopt.supervised.predictor import Predictor

Array = np.ndarray


@dataclass
class Table:
    """The columns in use. Classes are numbered from 0."""

    problem: LinearProblem  # For a network, it gives the loss and the penalty.
    hidden: tuple[int, ...]
    label_map: LabelMap
    data: Dataset
    ids: Array
    x: Any
    y: Array
    weights: Array
    score: Any  # of a model on the held-out rows, if there are any

    @staticmethod
    def of(task: dict[str, Any]) -> Table:
        terms = dict(task["problem"])
        hidden = tuple(terms.pop("hidden", ()))
        problem = LinearProblem(**terms)
        workers = Workers(Communicator(), Threads(task["cores"], task["cores"]))
        backend, reading = MpiBackend(workers), ReadOptions(problem.label_rule, **task["reading"])
        data, test = backend.load(task["data"], reading), None
        if task["holdout"]:
            data, test = data.hold_out(task["holdout"], reading.seed)
        elif task["test"]:
            test = backend.load(task["test"], reading, KnownFeatures(data.name, data.encoding))
        label_map = LabelMap.of(problem, data)
        ids = data.ids_in_use()
        rows = Rows.stack(data.blocks)
        x, y = rows.features, rows.labels
        if isinstance(x, Sparse):
            parts = (
                x.all_values(),
                np.searchsorted(ids, x.indices).astype(np.int32),
                x.offsets.astype(np.int32),
            )
            x = sp.csr_matrix(parts, (len(rows), ids.size))
            x = x.toarray() if x.nnz > 0.5 * len(rows) * ids.size else x
        y = class_numbers(y, label_map.classes).astype(np.float64) if label_map.classes else y
        score = test and scorer(test, label_map.classes)
        return Table(problem, hidden, label_map, data, ids, x, y, rows.all_weights(), score)

    @property
    def c(self) -> float:
        """In LIBLINEAR's form, whichever form the problem has."""
        lambda_ = self.problem.lambda_
        return (
            self.problem.c if lambda_ is None else float(np.divide(1, lambda_ * self.weights.sum()))
        )

    @property
    def lambda_(self) -> float:
        return float(1 / (self.c * self.weights.sum()))

    def judge(self, fitted: Any) -> dict[str, Any]:
        """`fitted` are weights by output and column, and intercepts; or a network's layers."""
        problem, label_map, shape = self.problem, self.label_map, self.data.shape
        known = label_map.classes, shape.index_base, shape.features
        model: Predictor
        if self.hidden:
            w, scores = np.concatenate([weights.ravel() for weights, _ in fitted]), self.x
            for level, (weights, biases) in enumerate(fitted):
                scores = (np.tanh(scores) if level else scores) @ weights + biases
            model = NetworkModel(problem.loss, self.ids, fitted, "tanh", *known)
        else:
            w, intercepts = (np.asarray(part, np.float64) for part in fitted)
            scores = self.x @ w.T + intercepts
            model = LinearModel(
                problem.loss, self.ids, w, intercepts, *known, is_softmax=label_map.is_softmax
            )
        penalty = problem.l1_ratio * abs(w).sum() + (1 - problem.l1_ratio) * np.square(w).sum() / 2
        loss = float(np.ravel(label_map.cost)[0]) * (self.weights @ self._losses(scores))
        test = self.score(model) if self.score else {}
        return {"objective": float(problem.penalty * penalty + loss), "test": test}

    def _losses(self, scores: Array) -> Array:
        loss, classes = self.problem.loss, self.label_map.classes
        if classes is None:
            return np.maximum(0, abs(scores[:, 0] - self.y) - (self.problem.epsilon or 0)) ** 2
        own = self.y[:, None] == np.arange(len(classes))[-scores.shape[1] :]
        if self.label_map.is_softmax:
            return logsumexp(scores, axis=1) - scores[own]
        margins = np.where(own, scores, -scores)
        if loss == "logistic":
            return np.logaddexp(0, -margins).sum(axis=1)
        return (np.maximum(0, 1 - margins) ** (1 if loss == "hinge" else 2)).sum(axis=1)


class RatingsTable:
    """Users and items are numbered from 0, and no pair is repeated."""

    def __init__(self, task: dict[str, Any]) -> None:
        terms, workers = (
            task["problem"],
            Workers(Communicator(), Threads(task["cores"], task["cores"])),
        )
        alpha = 1.0 if terms.get("implicit") else None
        self.problem = Factorisation(terms["factors"], terms.get("lambda_", 0.1), alpha=alpha)
        reading = ReadOptions(LabelRule.REQUIRED if alpha else LabelRule.NUMBER, **task["reading"])
        self.ratings, self.test = load_ratings(
            MpiBackend(workers), task["data"], reading, bool(alpha), task["test"], task["holdout"]
        )
        block = self.ratings.blocks[USERS]
        self.users = np.repeat(np.arange(block.offsets.size - 1), np.diff(block.offsets))
        self.items, self.values = block.needed[block.columns], block.ratings

    def judge(self, tables: list[Array]) -> dict[str, Any]:
        problem, (users, items), counts = self.problem, tables, self.ratings.counts
        runs = np.array_split(np.arange(self.values.size), 1 + self.values.size // (1 << 14))
        scores = np.concatenate(
            [np.einsum("ij,ij->i", users[self.users[r]], items[self.items[r]]) for r in runs]
        )
        loss = np.square(scores - self.values).sum()
        if problem.alpha is not None:
            rated = (1 + problem.alpha * abs(self.values)) * np.square(scores - (self.values > 0))
            loss = np.vdot(users.T @ users, items.T @ items) + np.sum(rated - scores * scores)
        norms = sum(
            n @ np.square(table).sum(axis=1) for n, table in zip(counts, tables, strict=True)
        )
        model = FactorModel(problem, self.ratings.index.ids, tables, counts, 0.0)
        test = (
            held_out_metrics(model, self.test, self.ratings, problem.alpha is not None)
            if self.test
            else {}
        )
        return {"objective": float(loss + problem.lambda_ * norms), "test": test}
