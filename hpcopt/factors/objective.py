"""A factorisation minimises squared errors plus a penalty (Hynes 2016, equation 4.1).

    f = sum of (rating - u . v)^2 + lambda * (sum of n_u |u|^2 + sum of n_v |v|^2),

where n is a count of ratings. Implicit ratings (Hu, Koren and Volinsky) replace the first sum by
one over all pairs, of (1 + alpha |count|) * ([count > 0] - u . v)^2.

A solver's vector holds this rank's users and then its items. With biases, a row's last entry is
its bias. Every answer has the precision of the vector that was passed in.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcopt.backends.ratings import ITEMS, SIDES, USERS, Ratings
from hpcopt.factors.problem import Factorisation
from hpcopt.factors.rows import kernels, tasks, vector_kernels
from hpcopt.factors.space import FactorSpace

Array = np.ndarray
_FIRST_IMPLICIT_SPREAD = 10.0  # It gives an item of the usual count a length of about 1.


class FactorObjective:
    """This is the objective over all ranks' ratings. Every method is collective."""

    convexity = 0.0
    has_proof = False
    is_convex = False

    def __init__(self, ratings: Ratings, problem: Factorisation) -> None:
        self.ratings = ratings
        self.problem = problem
        self.passes = 0
        self.space = FactorSpace(ratings, problem.width)
        self.mean = ratings.mean if problem.biases else 0.0
        self.counts = np.concatenate(ratings.counts).astype(np.float64)

    def first_vector(self, seed: int, dtype: type = np.float64) -> Array:
        """Return a random start that is the same on any ranks.

        For explicit ratings it predicts about the mean. For implicit ones the users are 0, and an
        item's length grows with the root of its count of ratings, much as it will at the end.
        """
        problem, ratings, space = self.problem, self.ratings, self.space
        w = space.empty(np.dtype(dtype))
        w.fill(0)
        tables = space.tables(w)
        if problem.is_implicit:
            counts = ratings.counts[ITEMS].astype(np.float64)
            usual_count = space.comm.total(counts @ counts)[0] / ratings.size
            spreads = {ITEMS: _FIRST_IMPLICIT_SPREAD * counts / usual_count}
            centres = 0.0, 0.0
        else:
            level = ratings.mean - self.mean
            spread = ratings.deviation or abs(level)
            spreads = {side: np.full(len(tables[side]), spread) for side in SIDES}
            centres = abs(level) ** 0.5, math.copysign(abs(level) ** 0.5, level)

        def draw(job: tuple[int, slice]) -> None:
            side, rows = job
            earlier_draws = (ratings.rows[side].start + rows.start) * problem.factors
            rng = np.random.Generator(np.random.PCG64([seed, side]).advance(earlier_draws))
            start = rng.uniform(-1, 1, (rows.stop - rows.start, problem.factors))
            start *= spreads[side][rows, None] ** 0.5 / 2
            start += centres[side]
            start /= problem.factors**0.5
            tables[side][rows, : problem.factors] = abs(start) if problem.non_negative else start

        for side in spreads:
            space.threads.map(draw, [(side, rows) for rows in space.shares(tables[side])])
        return w

    def at(self, w: Array) -> FactorPoint:
        problem, space = self.problem, self.space
        fixed = [FixedSide(self, side, table) for side, table in enumerate(space.tables(w))]
        gradient = space.empty(w.dtype)
        sums = []
        for side, out in enumerate(space.tables(gradient)):
            others = fixed[1 - side]
            found = self.ratings.fill(
                side, tasks.gradients, out, [fixed[side].table], [others.packed], others.terms
            )
            sums.append(np.sum(found, axis=0))
        self.passes += 2
        (loss, user_penalty), (_, item_penalty) = sums
        loss, penalty = space.comm.total(loss, user_penalty + item_penalty)
        if problem.non_negative:  # What pushes against a bound does not count.
            bounded = gradient.reshape(-1, problem.width)[:, : problem.factors]
            is_at_bound = w.reshape(-1, problem.width)[:, : problem.factors] == 0
            bounded[is_at_bound & (bounded > 0)] = 0
        return FactorPoint(self, w, loss + problem.lambda_ * penalty, gradient, loss, fixed)

    def penalty(self, w: Array) -> float:
        return self.problem.lambda_ * self.space.comm.total(self.weighted_products(w, w)[0])[0]

    def weighted_products(self, a: Array, b: Array) -> Array:
        """Return this rank's parts of a . b and b . b, with each row weighted by its ratings."""
        a, b = a.reshape(-1, self.problem.width), b.reshape(-1, self.problem.width)
        parts = self.space.threads.map(
            lambda rows: vector_kernels.weighted_products(self.counts[rows], a[rows], b[rows]),
            self.space.shares(a),
        )
        return np.sum(parts, axis=0)

    def half_step(
        self,
        own: Array,
        others: FixedSide,
        out: Array,
        solves: Solves,
        gradient: Array | None = None,
    ) -> None:
        """Set `out` to one side's minimum with the other side fixed, starting from `own`.

        The side's `gradient` at `own` saves work, if it is known.
        """
        problem, side = self.problem, 1 - others.side
        tables = [own] if gradient is None or problem.non_negative else [own, gradient]
        if solves.cg_steps:
            inverse = self._preconditioner(others, solves.is_preconditioned)
            task, arguments = tasks.conjugate_steps, (inverse, solves.cg_steps)
            self.ratings.fill(side, task, out, tables, [others.packed], others.terms, *arguments)
        else:
            bounded = problem.factors if problem.non_negative else 0
            self.ratings.fill(
                side, tasks.exact_solves, out, tables, [others.packed], others.terms, bounded
            )
        self.passes += 1

    def _preconditioner(self, others: FixedSide, is_wanted: bool) -> Array:
        """Return about the inverse Hessian of a row whose ratings are spread as all ratings are."""
        problem, ratings, width = self.problem, self.ratings, self.problem.width
        inverse = np.zeros((width, problem.padded_width), others.table.dtype)
        inverse[:, :width] = np.eye(width)
        if not is_wanted:
            return inverse
        typical = self.space.gram(others.packed, others.packed, ratings.counts[others.side])
        if problem.alpha is not None:
            rows = ratings.index.sizes[1 - others.side]
            typical = problem.alpha * abs(ratings.mean) * typical + rows * others.gram
        typical = typical[:width, :width] / ratings.size
        shift = problem.lambda_ + 0.01 * np.median(typical.diagonal()) + 1e-6 * typical.trace()
        if 0 < shift < math.inf:
            inverse[:, :width] = np.linalg.inv(typical / shift + np.eye(width))
        return inverse


@dataclass(frozen=True)
class Solves:
    """This says how a half-step solves for each row: exactly, or by conjugate gradients."""

    cg_steps: int | None = None
    is_preconditioned: bool = True


class FixedSide:
    """These are this rank's users or items, with what the other side's kernels need of them."""

    def __init__(self, objective: FactorObjective, side: int, table: Array) -> None:
        self.objective = objective
        self.side = side
        self.table = table
        self.packed = objective.problem.pack(table, objective.mean)

    @cached_property
    def gram(self) -> Array:
        return self.objective.space.gram(self.packed, self.packed)

    @cached_property
    def terms(self) -> kernels.Terms:
        problem = self.objective.problem
        return problem.terms(self.gram if problem.is_implicit else None, self.table.dtype)


@dataclass(frozen=True, eq=False)
class FactorPoint:
    """A point is a vector with the objective's value and gradient there."""

    objective: FactorObjective
    w: Array
    value: float
    gradient: Array
    loss: float  # without the penalty
    sides: list[FixedSide]

    def excess(self, gradient_norm: float, wanted: float) -> float:
        """Nothing can be proved, since the objective is not convex."""
        return math.inf

    def alternate(self, solves: Solves) -> Array:
        """Return the vector after an iteration of ALS: first the users, and then the items."""
        objective, space = self.objective, self.objective.space
        w = space.empty(self.w.dtype)
        users, items = space.tables(w)
        user_gradient = space.tables(self.gradient)[USERS]
        objective.half_step(
            self.sides[USERS].table, self.sides[ITEMS], users, solves, user_gradient
        )
        new_users = FixedSide(objective, USERS, users)
        objective.half_step(self.sides[ITEMS].table, new_users, items, solves)
        return w

    def quartic(self, direction: Array) -> Array:
        """Return the coefficients of f(w + t * direction) - f(w), from the constant term up."""
        objective = self.objective
        problem, space = objective.problem, objective.space
        users, items = self.sides
        user_direction, item_direction = space.tables(direction)
        packed_direction = problem.pack(item_direction, mean=0.0, one=0.0)
        found = objective.ratings.map(
            USERS,
            tasks.quartic,
            [users.table, user_direction],
            [items.packed, packed_direction],
            items.terms.alpha,
        )
        objective.passes += 1
        terms = np.append(0.0, np.sum(found, axis=0))

        mixed, square = objective.weighted_products(self.w, direction)
        terms[1] += 2 * problem.lambda_ * mixed
        terms[2] += problem.lambda_ * square
        terms = space.comm.sum(terms)

        if problem.is_implicit:  # All pairs' squared scores sum to a product of Gram matrices.
            of_users = self._gram_along(users, user_direction)
            of_items = self._gram_along(items, item_direction)
            for i, j in np.ndindex(3, 3):
                if i + j:
                    terms[i + j] += np.vdot(of_users[i], of_items[j])
        return terms

    def best_step(self, direction: Array) -> float:
        """Search the line exactly: the quartic is lowest at one of its derivative's roots."""
        terms = self.quartic(direction)[::-1]
        if not np.isfinite(terms).all():
            return 0.0
        steps = np.append(0.0, np.roots(np.polyder(terms)).real)
        return float(steps[np.polyval(terms, steps).argmin()])

    def _gram_along(self, side: FixedSide, direction: Array) -> list[Array]:
        """Return the coefficients of 1, t and t^2 in the Gram matrix of side + t * direction."""
        space, width = self.objective.space, direction.shape[1]
        mixed = space.gram(side.table, direction)
        return [side.gram[:width, :width], mixed + mixed.T, space.gram(direction, direction)]
