"""Data in the form that peers take, and their objectives recomputed by NumPy and SciPy alone."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.special import logsumexp

from hpcopt.data.dataset import Dataset
from hpcopt.data.labels import class_numbers
from hpcopt.data.options import LabelRule, ReadOptions
from hpcopt.data.ratings.dealing import USERS
from hpcopt.data.reading import Reader
from hpcopt.data.rows import Rows, Sparse
from hpcopt.fitting.factors import held_out_metrics
from hpcopt.fitting.held_out import scorer
from hpcopt.fitting.labelling import Labelling
from hpcopt.fitting.loading import load_ratings
from hpcopt.fitting.problem import Problem
from hpcopt.models.factors import FactorModel
from hpcopt.models.linear import LinearModel
from hpcopt.models.network import NetworkModel
from hpcopt.models.predictor import Predictor
from hpcopt.objectives.factorisation import Factorisation
from hpcopt.parallel.communicator import Communicator
from hpcopt.parallel.threads import Team, Threads

Array = np.ndarray


@dataclass
class Table:
    """The columns in use. Classes are numbered from 0."""

    problem: Problem
    labelling: Labelling
    data: Dataset
    ids: Array
    x: Any
    y: Array
    weights: Array
    score: Any  # of a model on the held-out rows, if there are any

    @staticmethod
    def of(task: dict[str, Any]) -> Table:
        problem = Problem(**task["problem"])
        team = Team(Communicator(), Threads(task["cores"], task["cores"]))
        reader = Reader(team, ReadOptions(problem.label_rule, **task["reading"]))
        data, test = reader.load(task["data"]), None
        if task["holdout"]:
            data, test = data.hold_out(task["holdout"], reader.options.seed)
        elif task["test"]:
            test = reader.like(data.name, data.encoding).load(task["test"])
        labelling = Labelling.of(problem, data)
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
        y = class_numbers(y, labelling.classes).astype(np.float64) if labelling.classes else y
        score = test and scorer(test, labelling.classes, team)
        return Table(problem, labelling, data, ids, x, y, rows.all_weights(), score)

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
        problem, labelling, shape = self.problem, self.labelling, self.data.shape
        known = labelling.classes, shape.index_base, shape.features
        model: Predictor
        if problem.hidden:
            w, scores = np.concatenate([weights.ravel() for weights, _ in fitted]), self.x
            for level, (weights, biases) in enumerate(fitted):
                scores = (np.tanh(scores) if level else scores) @ weights + biases
            model = NetworkModel(problem.loss, self.ids, fitted, "tanh", *known)
        else:
            w, intercepts = (np.asarray(part, np.float64) for part in fitted)
            scores = self.x @ w.T + intercepts
            model = LinearModel(
                problem.loss, self.ids, w, intercepts, *known, is_softmax=labelling.is_softmax
            )
        penalty = problem.l1_ratio * abs(w).sum() + (1 - problem.l1_ratio) * np.square(w).sum() / 2
        loss = float(np.ravel(labelling.cost)[0]) * (self.weights @ self._losses(scores))
        test = self.score(model) if self.score else {}
        return {"objective": float(problem.penalty * penalty + loss), "test": test}

    def _losses(self, scores: Array) -> Array:
        loss, classes = self.problem.loss, self.labelling.classes
        if classes is None:
            return np.maximum(0, abs(scores[:, 0] - self.y) - (self.problem.epsilon or 0)) ** 2
        own = self.y[:, None] == np.arange(len(classes))[-scores.shape[1] :]
        if self.labelling.is_softmax:
            return logsumexp(scores, axis=1) - scores[own]
        margins = np.where(own, scores, -scores)
        if loss == "logistic":
            return np.logaddexp(0, -margins).sum(axis=1)
        return (np.maximum(0, 1 - margins) ** (1 if loss == "hinge" else 2)).sum(axis=1)


class RatingsTable:
    """Users and items are numbered from 0, and no pair is repeated."""

    def __init__(self, task: dict[str, Any]) -> None:
        terms, team = task["problem"], Team(Communicator(), Threads(task["cores"], task["cores"]))
        alpha = 1.0 if terms.get("implicit") else None
        self.problem = Factorisation(terms["factors"], terms.get("lambda_", 0.1), alpha=alpha)
        reading = ReadOptions(LabelRule.REQUIRED if alpha else LabelRule.NUMBER, **task["reading"])
        self.ratings, self.test = load_ratings(
            task["data"], reading, team, bool(alpha), task["test"], task["holdout"]
        )
        sheet = self.ratings.sheets[USERS]
        self.users = np.repeat(np.arange(sheet.offsets.size - 1), np.diff(sheet.offsets))
        self.items, self.values = sheet.needed[sheet.columns], sheet.ratings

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
        model = FactorModel(problem, self.ratings.census.ids, tables, counts, 0.0)
        test = (
            held_out_metrics(model, self.test, self.ratings, problem.alpha is not None)
            if self.test
            else {}
        )
        return {"objective": float(loss + problem.lambda_ * norms), "test": test}
