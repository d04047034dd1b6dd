"""The working-set method minimises with an L1 penalty or bounds, on the columns that matter.

An iteration takes the non-zero weights and the columns nearest to violating optimality, and solves
the problem on those alone, by proximal Newton steps whose models coordinate descent minimises:

    w = w + step * argmin of gradient.d + d.Hessian.d / 2 + penalty(w + d)

One exact pass then shows whether any other column wants to enter.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpcopt.backends.partitions import Partitions
from hpcopt.linear.coordinate.gathering import ColumnStore, Gatherer, Lines
from hpcopt.linear.coordinate.model import QuadraticModel
from hpcopt.linear.losses.base import Loss
from hpcopt.linear.methods.projected_newton import ProjectedNewton
from hpcopt.linear.objective.composite import Composite, CompositePoint
from hpcopt.linear.objective.penalty import Penalty
from hpcopt.optimize.method import Method, MethodContext
from hpcopt.optimize.methods.fallback import Fallback
from hpcopt.optimize.protocols import Point
from hpcopt.optimize.state import checkpointed
from hpcopt.optimize.stopping import ROUNDING, Stalled, is_no_worse
from hpcopt.parallel.threads import Threads

Array = np.ndarray

_NEAR = 0.25  # A column is a candidate if its slope is within this share of the L1 penalty.
_GROWTH = 3  # A working set has at most so many times as many columns as there are in use,
_FIRST_SHARE = {True: 1 / 32, False: 1 / 4}  # or this share of all, by whether they are dense,
_FEWEST = 256  # or this many.
_MOST_NEWTON_STEPS, _MOST_HALVINGS, _ARMIJO = 20, 30, 1e-3
_MOST_ITERATIONS = 40  # after which the columns are too ill-conditioned for coordinate descent


@checkpointed
class WorkingSetState(NamedTuple):
    """This is the state of the working-set method between two iterations."""

    point: Point
    iteration: int = 0


class _Choice(NamedTuple):
    """This is one output's working set."""

    columns: Array
    penalty: Penalty  # on those columns
    violation: float  # the size of their violations
    is_complete: bool  # whether it has every column that violates optimality


class WorkingSet:
    """An iteration solves each output's problem on its working set, and evaluates the result."""

    def __init__(self, context: MethodContext[Composite]) -> None:
        self.context, self.objective = context, context.objective
        self.n_outputs = context.space.n_outputs
        self.store: ColumnStore = self.objective.partitions.derived(_column_store)
        self.gatherer = self.store.gatherer
        self.targets = self.gatherer.by_output(lambda partition: partition.targets)
        self.costs = self.gatherer.by_output(lambda partition: partition.costs)
        has_intercept = self.objective.smooth.free is not None
        self.intercept = self.gatherer.constant_column if has_intercept else None

    def start(self, point: Point) -> WorkingSetState:
        return WorkingSetState(point)

    def step(self, state: WorkingSetState) -> WorkingSetState:
        point = state.point
        assert isinstance(point, CompositePoint)
        if state.iteration >= _MOST_ITERATIONS:
            raise Stalled
        end = self.objective.at(self._solved(point, state.iteration))
        norm = self.context.space.norm
        has_gained = end.value < point.value or norm(end.gradient) < norm(point.gradient)
        if not (has_gained and is_no_worse(end.value, point.value)):
            raise Stalled
        return WorkingSetState(end, state.iteration + 1)

    def _solved(self, point: CompositePoint, iteration: int) -> Array:
        """Return the weights that are best on each output's working set."""
        smooth, gatherer = self.objective.smooth, self.gatherer
        weights = self._by_output(point.w)
        gradients = self._by_output(
            point.smooth.gradient - smooth.ridge * smooth.penalised(point.w)
        )
        choices = [self._choose(k, weights[k], gradients[k]) for k in range(self.n_outputs)]
        choices = gatherer.comm.broadcast(choices)  # Processors may break ties differently.
        self.store.take(np.unique(np.concatenate([choice.columns for choice in choices])))
        margins = gatherer.by_output(lambda partition: point.smooth.state.on(partition).margins)

        def solve(output: int) -> tuple[Array, float]:
            choice = choices[output]
            problem = _Restricted(
                loss=smooth.loss,
                targets=self.targets[output],
                costs=self.costs[output],
                columns=self.store.take(choice.columns),
                penalty=choice.penalty,
                has_intercept=self.intercept is not None,
                threads=gatherer.threads if self.n_outputs == 1 else Threads(),
            )
            rng = np.random.default_rng([self.context.options.seed, iteration, output])
            w, gradient = weights[output, choice.columns], gradients[output, choice.columns]
            return problem.minimum(w, margins[output], gradient, self._aim(choice), rng)

        solved = np.zeros_like(weights)
        for output, (w, intercept_move) in gatherer.side_by_side(solve):
            solved[output] = weights[output]
            solved[output, choices[output].columns] = w
            if self.intercept is not None:
                solved[output, self.intercept] += intercept_move
        return gatherer.comm.sum(solved, vectors=1).T.ravel()

    def _choose(self, output: int, w: Array, gradient: Array) -> _Choice:
        """Choose the weights in use, and the columns that violate optimality most, or nearly."""
        objective, own = self.objective, slice(output, None, self.n_outputs)
        lasso, ridge = objective.lasso, objective.smooth.ridge
        lower, upper = objective.lower[own], objective.upper[own]
        is_candidate = (w != 0) | (abs(gradient) >= (1 - _NEAR) * lasso)
        if self.intercept is not None:
            is_candidate[self.intercept] = False
        columns = np.flatnonzero(is_candidate)
        penalty = Penalty(lasso, ridge, lower[columns], upper[columns])
        violations = penalty.violations(w[columns], gradient[columns])
        is_in_use = w[columns] != 0
        share = _FIRST_SHARE[self.gatherer.is_dense]
        most = max(_GROWTH * int(is_in_use.sum()), int(share * w.size), _FEWEST)
        is_complete = np.count_nonzero(is_in_use | (violations > 0)) <= most
        if columns.size > most:
            best = np.sort(np.argpartition(np.where(is_in_use, -np.inf, -violations), most)[:most])
            columns, violations = columns[best], violations[best]
            penalty = Penalty(lasso, ridge, lower[columns], upper[columns])
        return _Choice(columns, penalty, penalty.size_of(violations), bool(is_complete))

    def _aim(self, choice: _Choice) -> _Aim:
        """Solve roughly while the working set may still change much, and else to the end."""
        target, lasso = self.context.target, self.objective.lasso
        unit = lasso * (choice.columns.size**0.5 if choice.penalty.ridge else 1.0)
        rough = 0.0
        if not choice.is_complete or choice.violation > unit > 0:
            rough = 0.03 * min(unit or np.inf, choice.violation)
        norm = (target.gradient_norm or 0.0) / (self.n_outputs * max(1, choice.columns.size)) ** 0.5
        return _Aim(max(rough, norm), target.gap or 0.0, most=0.5 * choice.violation)

    def _by_output(self, vector: Array) -> Array:
        return np.ascontiguousarray(vector.reshape(-1, self.n_outputs).T)


class _Aim(NamedTuple):
    """An aim says how small the violations on a working set must become."""

    enough: float
    gap: float  # A size that would prove this relative gap is enough too,
    most: float  # if it is below this.

    def tolerance(self, penalty: Penalty, w: Array, loss: float) -> float:
        allowed = 0.7 * self.gap * (loss + penalty.change(np.zeros(1), w))
        if penalty.ridge:
            proving = (2 * penalty.ridge * allowed) ** 0.5
        else:
            proving = allowed / (abs(w).sum() or 1.0)
        return min(max(self.enough, proving), self.most)


class _Rows(NamedTuple):
    """This is one output's loss at some margins."""

    loss: float
    margins: Array
    slopes: Array
    curvatures: Array


@dataclass(frozen=True)
class _Restricted:
    """This is one output's problem on its working set."""

    loss: Loss
    targets: Array
    costs: Array
    columns: Lines
    penalty: Penalty
    has_intercept: bool
    threads: Threads

    def minimum(
        self, w: Array, margins: Array, gradient: Array, aim: _Aim, rng: np.random.Generator
    ) -> tuple[Array, float]:
        """Take proximal Newton steps, and return the weights and the intercept's move.

        `gradient` is the loss's exact one at the start, so rounding touches only its changes.
        """
        rows = first = self._at(margins)
        intercept, forcing, expected = 0.0, 0.1, 0.0
        for number in range(_MOST_NEWTON_STEPS):
            imbalance = float(rows.slopes.sum()) if self.has_intercept else None
            model = QuadraticModel.of(
                self.columns, self.penalty, w, gradient,
                rows.slopes - first.slopes, rows.curvatures, imbalance, self.threads,
            )  # fmt: skip
            violation = self.penalty.size_of(self.penalty.violations(w, model.gradient))
            tolerance = aim.tolerance(self.penalty, w, rows.loss)
            is_settled = violation <= tolerance
            if is_settled and not imbalance:
                break
            if number:  # A model that foretold the violation well is worth solving further.
                forcing = forcing / 5 if violation <= 1.2 * expected else 0.1
            expected = max(forcing * violation, tolerance)
            end = model.start() if is_settled else model.minimum(expected, rng)
            intercept_move, margin_moves = model.moves(end)
            step, rows = self._backtrack(rows, margin_moves, w, end.w)
            w = end.w if step == 1 else w + step * (end.w - w)
            intercept += step * intercept_move
            is_balanced = abs(rows.slopes.sum()) <= 1e-12 * abs(rows.slopes).sum()
            if step == 0 or (is_settled and is_balanced):
                break
        return w, intercept

    def _at(self, margins: Array) -> _Rows:
        slopes, curvatures = np.empty((2, margins.size))
        loss = self.loss.derivatives(margins, self.targets, self.costs, slopes, curvatures)
        return _Rows(loss, margins, slopes, curvatures)

    def _backtrack(self, rows: _Rows, moves: Array, w: Array, target: Array) -> tuple[float, _Rows]:
        """Halve the step until Armijo's condition holds. The step is 0 if it never does."""
        promise = min(0.0, rows.slopes @ moves + self.penalty.change(w, target))
        for step in 0.5 ** np.arange(_MOST_HALVINGS):
            trial = self._at(rows.margins + step * moves)
            rise = trial.loss - rows.loss + self.penalty.change(w, w + step * (target - w))
            if rise <= _ARMIJO * step * promise + ROUNDING * rows.loss:
                return float(step), trial
        return 0.0, rows


def _column_store(partitions: Partitions) -> ColumnStore:
    return ColumnStore(Gatherer(partitions))


def working_set(context: MethodContext[Composite]) -> Method:
    """Build the working-set method, with projected Newton to finish if it stalls."""
    return Fallback(WorkingSet(context), ProjectedNewton(context, np.float64))
