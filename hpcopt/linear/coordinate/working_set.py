"""The working-set method minimises with an L1 penalty or bounds, on the columns that matter.

An iteration takes the non-zero weights and the columns nearest to violating optimality, less those
that screening rules out, and solves the problem on those alone. One exact pass then shows whether
any other column wants to enter.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpcopt.backends.partitions import Partitions
from hpcopt.linear.coordinate.column_store import ColumnStore
from hpcopt.linear.coordinate.gathering import Gatherer
from hpcopt.linear.coordinate.restricted import Aim, Restricted
from hpcopt.linear.coordinate.screening import proved_zero
from hpcopt.linear.methods.projected_newton import ProjectedNewton
from hpcopt.linear.objective.composite import Composite, CompositePoint
from hpcopt.linear.objective.penalty import Penalty
from hpcopt.matrices.column_index import ColumnIndex, distinct
from hpcopt.optimize.method import Method, MethodContext
from hpcopt.optimize.methods.fallback import Fallback
from hpcopt.optimize.nonsmooth.objective import awake_weights
from hpcopt.optimize.protocols import Point
from hpcopt.optimize.state import checkpointed
from hpcopt.optimize.stopping import Stalled, is_no_worse
from hpcopt.parallel.threads import Threads

Array = np.ndarray

_NEAR = 0.25  # A column is a candidate if its slope is within this share of the L1 penalty.
_GROWTH = 3  # A working set has at most so many times as many columns as there are in use,
_FIRST_SHARE = {True: 1 / 32, False: 1 / 4}  # or this share of all, by whether they are dense,
_FEWEST = 256  # or this many.
_MOST_ITERATIONS = 40  # after which the columns are too ill-conditioned for coordinate descent
_SCREENING_FROM = 1e-3  # of the L1 penalty. Larger violations leave too wide a gap to screen.


@checkpointed
class WorkingSetState(NamedTuple):
    """This is the state of the working-set method between two iterations."""

    point: Point
    iteration: int = 0


class _Columns(NamedTuple):
    """These are some columns of one output, with what the point says of each."""

    numbers: Array
    w: Array
    gradient: Array  # of the loss
    lower: Array
    upper: Array

    def take(self, places: Array) -> _Columns:
        return _Columns(*(array[places] for array in self))


class _Choice(NamedTuple):
    """This is one output's working set."""

    columns: _Columns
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
        self.free = self.objective.smooth.free
        self.index = None if self.gatherer.held is None else ColumnIndex(self.gatherer.held)

    def start(self, point: Point) -> WorkingSetState:
        return WorkingSetState(point)

    def step(self, state: WorkingSetState) -> WorkingSetState:
        point = state.point
        assert isinstance(point, CompositePoint)
        if state.iteration >= _MOST_ITERATIONS:
            raise Stalled
        end = self.objective.at(self._solved(point, self._choices(point), state.iteration))
        norm = self.context.space.norm
        has_gained = end.value < point.value or norm(end.gradient) < norm(point.gradient)
        if not (has_gained and is_no_worse(end.value, point.value)):
            raise Stalled
        return WorkingSetState(end, state.iteration + 1)

    def _solved(self, point: CompositePoint, choices: list[_Choice], iteration: int) -> Array:
        """Return the weights that are best on each output's working set."""
        smooth, gatherer = self.objective.smooth, self.gatherer
        self.store.take(distinct(np.concatenate([choice.columns.numbers for choice in choices])))
        margins = gatherer.by_output(lambda partition: point.smooth.state.on(partition).margins)
        ends = np.cumsum([choice.columns.w.size + 1 for choice in choices])
        solved = np.zeros(ends[-1])  # each output's weights, and then its intercept's move
        by_output = np.split(solved, ends[:-1])

        def solve(output: int) -> None:
            choice, found = choices[output], by_output[output]
            problem = Restricted(
                loss=smooth.loss,
                targets=self.targets[output],
                costs=self.costs[output],
                columns=self.store.take(choice.columns.numbers),
                penalty=self._penalty(choice.columns),
                has_intercept=self.free is not None,
                threads=gatherer.threads if self.n_outputs == 1 else Threads(),
            )
            rng = np.random.default_rng([self.context.options.seed, iteration, output])
            start = choice.columns.w, margins[output], choice.columns.gradient
            found[:-1], found[-1] = problem.minimum(*start, self._aim(choice), rng)

        gatherer.side_by_side(solve)
        gatherer.comm.sum(solved, vectors=1)
        # The last row takes the columns that other ranks hold.
        table = np.append(point.w, np.zeros(self.n_outputs)).reshape(-1, self.n_outputs)
        for output, (choice, found) in enumerate(zip(choices, by_output, strict=True)):
            numbers = choice.columns.numbers
            table[self.index.find(numbers) if self.index else numbers, output] = found[:-1]
        w = table[:-1].ravel()
        if self.free is not None:
            w[self.free] += solved[ends - 1][: self.free.size]  # A rank holds all of them or none.
        return w

    def _choices(self, point: CompositePoint) -> list[_Choice]:
        """Return the root's choices, since processors may break ties differently."""
        space, own = self.context.space, self._candidates(point)
        shares = [own] if space.is_whole else list(space.comm.in_rank_order(own))
        if not space.is_whole:
            joined = (
                map(np.concatenate, zip(*runs, strict=True)) for runs in zip(*shares, strict=True)
            )
            own = [some.take(np.argsort(some.numbers)) for some in map(_Columns._make, joined)]
        return space.comm.broadcast([*map(self._choose, own)] if space.comm.is_root else [])

    def _candidates(self, point: CompositePoint) -> list[_Columns]:
        """Return this rank's weights in use, and its columns that nearly violate optimality."""
        objective, held = self.objective, self.gatherer.held
        w, gradient, lasso = point.w, point.smooth.gradient, objective.lasso
        is_candidate = awake_weights(w, gradient, (1 - _NEAR) * lasso)
        violation = self.context.space.largest(abs(point.gradient[is_candidate]))
        if violation < _SCREENING_FROM * lasso:
            is_candidate &= ~proved_zero(point)
        if self.free is not None:
            is_candidate[self.free] = False
        candidates = []
        for output in range(self.n_outputs):
            columns = np.flatnonzero(is_candidate[output :: self.n_outputs])
            places = columns * self.n_outputs + output
            slopes = gradient[places] - objective.smooth.ridge * w[places]
            bounds = objective.lower[places], objective.upper[places]
            numbers = columns if held is None else held[columns]
            candidates.append(_Columns(numbers, w[places], slopes, *bounds))
        return candidates

    def _choose(self, columns: _Columns) -> _Choice:
        """Choose the weights in use, and the candidates that violate optimality most."""
        violations = self._penalty(columns).violations(columns.w, columns.gradient)
        is_in_use = columns.w != 0
        first = int(_FIRST_SHARE[self.gatherer.is_dense] * self.gatherer.width)
        most = max(_GROWTH * int(is_in_use.sum()), first, _FEWEST)
        is_complete = np.count_nonzero(is_in_use | (violations > 0)) <= most
        if columns.w.size > most:
            best = np.sort(np.argpartition(np.where(is_in_use, -np.inf, -violations), most)[:most])
            columns, violations = columns.take(best), violations[best]
        return _Choice(columns, self._penalty(columns).size_of(violations), bool(is_complete))

    def _aim(self, choice: _Choice) -> Aim:
        """Solve roughly while the working set may still change much, and else to the end."""
        target, lasso, size = self.context.target, self.objective.lasso, choice.columns.w.size
        unit = lasso * (size**0.5 if self.objective.smooth.ridge else 1.0)
        rough = 0.0
        if not choice.is_complete or choice.violation > unit > 0:
            rough = 0.03 * min(unit or np.inf, choice.violation)
        norm = (target.gradient_norm or 0.0) / (self.n_outputs * max(1, size)) ** 0.5
        return Aim(max(rough, norm), target.gap or 0.0, most=0.5 * choice.violation)

    def _penalty(self, columns: _Columns) -> Penalty:
        objective = self.objective
        return Penalty(objective.lasso, objective.smooth.ridge, columns.lower, columns.upper)


def _column_store(partitions: Partitions) -> ColumnStore:
    return ColumnStore(Gatherer(partitions))


def working_set(context: MethodContext[Composite]) -> Method:
    """Build the working-set method, with projected Newton to finish if it stalls."""
    return Fallback(WorkingSet(context), ProjectedNewton(context, np.float64))
