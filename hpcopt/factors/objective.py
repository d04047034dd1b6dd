"""Squared errors of ratings, plus lambda times each vector's squared norm and count of ratings.

A solver's vector holds this rank's users and then its items. With biases, a row's last entry is
its bias. Implicit ratings (Hu, Koren and Volinsky) add every pair that has no rating, as a zero.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from hpcopt.backends.ratings import SIDES, USERS, Ratings, RatingsBlock
from hpcopt.factors import kernels
from hpcopt.factors.kernels import Others
from hpcopt.factors.problem import Factorisation
from hpcopt.factors.space import FactorSpace

Array = np.ndarray


class FactorObjective:
    convexity, has_proof, is_convex = 0.0, False, False

    def __init__(self, ratings: Ratings, problem: Factorisation) -> None:
        self.ratings, self.problem, self.passes = ratings, problem, 0
        self.space = FactorSpace(ratings, problem.width)
        self.mean = ratings.mean if problem.biases else 0.0
        self.counts = np.concatenate(ratings.counts).astype(np.float64)

    def first_vector(self, seed: int) -> Array:
        """Predicts about the mean rating. A row does not depend on the rank that owns it."""
        problem, ratings, w = self.problem, self.ratings, self.space.zeros()
        level, spread = (
            (0.0, 0.1)
            if problem.alpha is not None
            else (ratings.mean - self.mean, ratings.deviation)
        )
        for side, table in enumerate(self.space.tables(w)):
            stream = np.random.PCG64([seed, side]).advance(
                ratings.rows[side].start * problem.factors
            )
            noise = np.random.Generator(stream).uniform(-1, 1, (len(table), problem.factors))
            start = (
                math.copysign(abs(level) ** 0.5, level if side else 1)
                + noise * (spread or abs(level)) ** 0.5 / 2
            )
            table[:, : problem.factors] = (
                abs(start) if problem.non_negative else start
            ) / problem.factors**0.5
        return w

    def at(self, w: Array) -> FactorPoint:
        tables, problem = self.space.tables(w), self.problem
        grams = (
            [self._gram(table, table) for table in tables]
            if problem.alpha is not None
            else [None] * 2
        )
        sides = [self._on_rows(side, tables, grams[1 - side], kernels.gradients) for side in SIDES]
        gradient = np.concatenate([rows for found, _ in sides for rows in found])
        loss, squares = self.space.comm.total(sides[USERS][1], self._weighted_dot(w, w))
        if grams[USERS] is not None:
            loss += float(np.vdot(*grams))
        if problem.non_negative:  # What pushes against a bound does not count.
            bounded = gradient[:, : problem.factors]
            bounded[(bounded > 0) & (w.reshape(gradient.shape)[:, : problem.factors] == 0)] = 0
        return FactorPoint(self, w, loss + problem.lambda_ * squares, gradient.ravel(), loss)

    def alternate(self, w: Array, cg_steps: int | None, preconditioned: bool = True) -> Array:
        """Minimise over the users with the items fixed, and then over the items."""
        w, problem = w.copy(), self.problem
        tables = self.space.tables(w)
        for side in SIDES:
            others = tables[1 - side]
            gram = None if problem.alpha is None else self._gram(others, others)
            on_rows = partial(self._on_rows, side, tables, gram)
            if not cg_steps:
                moves, _ = on_rows(kernels.exact_moves, problem.factors * problem.non_negative)
            else:
                inverse = (
                    self._typical_inverse(side, others, gram)
                    if preconditioned
                    else np.eye(problem.width)
                )
                moves, _ = on_rows(
                    kernels.conjugate_steps, inverse.astype(np.float32).ravel(), cg_steps
                )
            tables[side] += np.concatenate(moves)
        return w

    def quartic(self, w: Array, way: Array) -> Array:
        """The coefficients of f(w + t * way) - f(w), from the constant term up."""
        problem = self.problem
        (users, items), (user_way, item_way) = map(self.space.tables, (w, way))
        others = [problem.as_others(items, self.mean), problem.as_others(item_way, 0.0, 0.0)]
        terms = np.sum(
            self.ratings.map(USERS, _quartic, [users, user_way], others, problem), axis=0
        )
        terms[1:3] += problem.lambda_ * np.array(
            [2 * self._weighted_dot(w, way), self._weighted_dot(way, way)]
        )
        terms, self.passes = self.space.comm.sum(terms), self.passes + 1
        if problem.alpha is not None:
            of_users, of_items = (
                [self._gram(x, x), (mixed := self._gram(x, d)) + mixed.T, self._gram(d, d)]
                for x, d in ((users, user_way), (items, item_way))
            )
            for i, j in list(np.ndindex(3, 3))[1:]:
                terms[i + j] += np.vdot(of_users[i], of_items[j])
        return terms

    def _on_rows(
        self,
        side: int,
        tables: list[Array],
        gram: Array | None,
        kernel: Callable[..., float],
        *more: Any,
    ) -> tuple[list[Array], float]:
        others = self.problem.as_others(tables[1 - side], self.mean)
        arguments = self.problem, kernel.__name__, gram, more
        found = self.ratings.map(side, run_kernel, [tables[side]], [others], *arguments)
        self.passes += 1
        return [rows for rows, _ in found], sum(loss for _, loss in found)

    def _typical_inverse(self, side: int, others: Array, gram: Array | None) -> Array:
        """That of the Hessian of a row whose ratings are spread as all ratings are."""
        problem, ratings = self.problem, self.ratings
        vectors = problem.as_others(others, 0.0)[:, : problem.width]
        typical = self._gram(vectors * ratings.counts[1 - side][:, None], vectors) / ratings.size
        if gram is not None:
            rows = len(ratings.index.ids[side])
            confidence = (problem.alpha or 0) * abs(ratings.mean)
            typical = confidence * typical + gram * rows / ratings.size
        shift = problem.lambda_ + 0.01 * np.median(typical.diagonal()) + 1e-6 * typical.trace()
        return shift * np.linalg.pinv(typical + shift * np.eye(problem.width))

    def _gram(self, a: Array, b: Array) -> Array:
        return self.space.comm.sum(a.T @ b)

    def _weighted_dot(self, a: Array, b: Array) -> float:
        """This rank's part."""
        shape = -1, self.problem.width
        return float(self.counts @ np.einsum("ij,ij->i", a.reshape(shape), b.reshape(shape)))


@dataclass(frozen=True, eq=False)
class FactorPoint:
    objective: FactorObjective
    w: Array
    value: float
    gradient: Array
    loss: float  # without the penalty

    def excess(self, gradient_norm: float, wanted: float) -> float:
        return math.inf

    def best_step(self, way: Array) -> float:
        """The exact line search: the quartic is lowest at one of its derivative's roots."""
        terms = self.objective.quartic(self.w, way)[::-1]
        if not np.isfinite(terms).all():
            return 0.0
        steps = np.append(0.0, np.roots(np.polyder(terms)).real)
        return float(steps[np.polyval(terms, steps).argmin()])


def run_kernel(
    block: RatingsBlock, own: list[Array], others: list[Array], problem: Factorisation,
    name: str, gram: Array | None, more: tuple[Any, ...],
) -> tuple[Array, float]:  # fmt: skip
    """The kernel goes by its name, since a pickled one would lose its cache."""
    out, known = np.zeros(own[0].shape), (block[1:4], _vectors_and_shifts(others[0], problem))
    kernel = getattr(kernels, name)
    return out, kernel(
        *known, problem.terms(gram), own[0].ravel(), out.ravel(), problem.lanes, *more
    )


def _quartic(
    block: RatingsBlock, own: list[Array], others: list[Array], problem: Factorisation
) -> Array:
    items, item_way = (_vectors_and_shifts(table, problem) for table in others)
    alpha, (users, way) = problem.terms(None)[1], (table.ravel() for table in own)
    return np.array(
        [0, *kernels.quartic(block[1:4], items, item_way, alpha, users, way, problem.lanes)]
    )


def _vectors_and_shifts(table: Array, problem: Factorisation) -> Others:
    if problem.biases:
        return table[:, :-1].ravel(), table[:, -1].copy()
    return table.ravel(), np.zeros(len(table))
