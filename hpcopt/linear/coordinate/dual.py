"""Dual coordinate descent trains support vector machines, one row at a time (Hsieh et al. 2008).

    maximise the sum of a_i y_i - epsilon |a_i| - softness_i a_i^2 / 2, less ridge |w|^2 / 2,
    where w = X.T @ a / ridge and lower_i <= a_i <= upper_i.

That is the dual of every loss that is made of straight and parabolic pieces. The logistic loss has
an entropy in the place of the first three terms (Yu et al. 2011). Rows that rest at a bound are
shrunk away, and checked again before the end. Each class stops on its own.

A free intercept needs the duals to sum to zero. It is penalised about a centre that follows it
after every epoch, which is the method of multipliers for that constraint.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hpcopt.backends.partitions import Partitions
from hpcopt.linear.coordinate import descent_kernels as kernels
from hpcopt.linear.coordinate.gathering import Gatherer
from hpcopt.linear.losses.base import Loss
from hpcopt.linear.losses.logistic import Logistic
from hpcopt.linear.methods.multipliers import Multipliers
from hpcopt.linear.objective.duality import dual_value, weights_of
from hpcopt.linear.objective.local import PartitionedLinearObjective
from hpcopt.linear.objective.smooth import LinearPoint
from hpcopt.optimize.method import Method, MethodContext
from hpcopt.optimize.methods.fallback import Fallback
from hpcopt.optimize.methods.newton import newton
from hpcopt.optimize.protocols import Point
from hpcopt.optimize.state import checkpointed
from hpcopt.optimize.stopping import Stalled
from hpcopt.parallel.tasks import PerPartition

Array = np.ndarray

LOSSES = (
    "logistic",
    "hinge",
    "squared-hinge",
    "squared",
    "epsilon-insensitive",
    "squared-epsilon-insensitive",
)

_EPOCHS = 60  # An iteration visits at most this many times as many rows as there are.
_EPOCH_COST = 100  # rows that take as long as the start of an epoch
_LEAST_VISITS = 200_000  # which take a few milliseconds
_MOST_ITERATIONS = 8
_SLOWEST = 0.3  # An iteration must shrink the gap to this share, or Newton's method takes over,
_NEAR = 10  # unless the gap is within this factor of its goal.
_RECHECK = 0.01  # All rows are checked whenever the gap of the others has shrunk to this share.
_SLACK = 3.0  # times the typical violation
_RELAXATION, _SHARED_RELAXATION = 1.2, 1.8
_SHARED_FROM = 1 << 20  # entries, which take far longer than waking a thread
_INTERCEPT_SHARE = 0.1  # of a row's squared length


@checkpointed
@dataclass(frozen=True)
class DualDescentState:
    """This is the state of dual coordinate descent between two iterations."""

    point: Point
    iteration: int = 0
    duals: PerPartition | None = None
    lower_bound: float = 0.0
    is_slow: bool = False


class _AllRows:
    """These are the rows of all partitions, with their labels by output."""

    def __init__(self, partitions: Partitions) -> None:
        self.gatherer = gatherer = Gatherer(partitions)
        self.lines, self.norms = gatherer.all_rows()
        self.targets = gatherer.by_output(lambda partition: partition.targets)
        self.costs = gatherer.by_output(lambda partition: partition.costs)


class _Goal(NamedTuple):
    """An output is done when its duality gap is this share of its dual's value."""

    share: float
    least_value: float


class _Epoch(NamedTuple):
    """This is what an epoch has found. See `dual_epoch`."""

    kept: Array
    gap: float
    squares: float
    rise: float


class DualDescent:
    """An iteration runs each class's epochs until its gap seems small enough, and proves it.

    The epochs work in float32 on the changes from an exact start, so rounding never builds up.
    """

    def __init__(self, context: MethodContext[PartitionedLinearObjective]) -> None:
        self.context, self.objective = context, context.objective
        self.rows: _AllRows = self.objective.partitions.derived(_AllRows)
        self.gatherer, self.free = self.rows.gatherer, self.objective.free
        self.epsilon = float(getattr(self.objective.loss, "epsilon", 0.0))
        is_logistic = isinstance(self.objective.loss, Logistic)
        self.kernel = kernels.logistic_dual_epoch if is_logistic else kernels.dual_epoch
        self.constant = self.gatherer.constant
        if self.free is not None:
            self.constant = float(_INTERCEPT_SHARE * self.rows.norms.mean()) ** 0.5 or 1.0

    def start(self, point: Point) -> DualDescentState:
        return DualDescentState(point)

    def step(self, state: DualDescentState) -> DualDescentState:
        if state.is_slow or state.iteration >= _MOST_ITERATIONS:
            raise Stalled
        objective, gatherer = self.objective, self.gatherer
        duals, intercept_moves = self._ascended(state)
        shares = gatherer.shares_of(duals)
        w = weights_of(objective, shares)
        lower_bound = max(state.lower_bound, dual_value(objective, shares, w))
        if self.free is not None:
            w[self.free] = intercept_moves + (state.point.w[self.free] if state.duals else 0.0)
        end = objective.at(w)
        if not np.isfinite(end.value):
            raise Stalled
        gap, earlier_gap = end.value - lower_bound, state.point.value - state.lower_bound
        is_near = gap <= _NEAR * (self.context.target.gap or 0.0) * end.value
        is_slow = gap > _SLOWEST * earlier_gap and not is_near
        return DualDescentState(end, state.iteration + 1, shares, lower_bound, is_slow)

    def _ascended(self, state: DualDescentState) -> tuple[Array, Array]:
        """Return better duals, as a table by output, and how far each free intercept has moved."""
        gatherer, rows = self.gatherer, self.rows
        assert isinstance(state.point, LinearPoint)
        duals, margins = gatherer.duals_and_margins(state.duals, state.point)
        share = 0.8 / 3**state.iteration * (self.context.target.gap or 1e-12)
        goal = _Goal(share, least_value=state.lower_bound / gatherer.n_outputs)
        new_duals, intercept_moves = np.zeros_like(duals), np.zeros(gatherer.n_outputs)

        def solve(output: int) -> None:
            targets, costs = rows.targets[output], rows.costs[output]
            table = _table(self.objective.loss, targets, costs)
            table[:, kernels.DUAL], table[:, kernels.NORM] = duals[output], rows.norms
            table[:, kernels.RESIDUAL] = targets - margins[output]
            rng = np.random.default_rng([self.context.options.seed, state.iteration, output])
            intercept_moves[output] = self._run_epochs(table, np.flatnonzero(costs), goal, rng)
            new_duals[output] = table[:, kernels.DUAL]

        gatherer.side_by_side(solve)
        return gatherer.comm.sum(new_duals), gatherer.comm.sum(intercept_moves)

    def _run_epochs(
        self, table: Array, everyone: Array, goal: _Goal, rng: np.random.Generator
    ) -> float:
        """Improve one output's duals in `table`, and return the move of its intercept."""
        gain = 1 / self.objective.ridge
        moves, bias = np.zeros(self.gatherer.width, np.float32), np.zeros(1)
        order, slack, value = everyone.copy(), np.inf, 0.0
        last_gap = checked_gap = np.inf
        budget = max(_EPOCHS * everyone.size, _LEAST_VISITS)
        while budget > 0:
            budget -= order.size + _EPOCH_COST
            is_full = order.size == everyone.size
            rng.shuffle(order)
            kept, gap, squares, rise = self._epoch(order, table, slack, moves, bias)
            value += rise
            if self.free is not None:
                imbalance = table[:, kernels.DUAL].sum()
                gap += abs(imbalance) * (1 + abs(bias[0] * self.constant))
                bias += self.constant * imbalance * gain
            # The gaps were seen before the rows' updates, so the epoch's end is further on.
            trend = gap / last_gap if 0 < gap < last_gap < np.inf else 1.0
            enough = goal.share * max(value, goal.least_value)
            if is_full and gap * trend <= enough:
                break
            last_gap, checked_gap = gap, gap if is_full else checked_gap
            slack = _SLACK * (squares / max(1, kept.size)) ** 0.5
            is_due = gap * trend * trend <= enough or gap <= _RECHECK * checked_gap
            order = everyone.copy() if is_due else kept
        return float(bias[0] * self.constant)

    def _epoch(self, order: Array, table: Array, slack: float, moves: Array, bias: Array) -> _Epoch:
        """Visit the rows in `order`, on two threads if there are enough rows and one output.

        Each thread supposes that the other moves the weights as it does itself, which is safe (Ma
        et al. 2015). That halves the steps, and over-relaxation makes up for most of it.
        """
        gatherer, gain = self.gatherer, 1 / self.objective.ridge

        def run(rows: Array, gain: float, relaxation: float, moves: Array, bias: Array) -> _Epoch:
            kept, gap, squares, rise = self.kernel(
                *self.rows.lines, rows, table, self.epsilon, gain, self.constant,
                slack, relaxation, moves, bias,
            )  # fmt: skip
            return _Epoch(rows[:kept], gap, squares, rise)

        has_helper = gatherer.n_outputs == 1 and gatherer.threads.count > 1
        entries = order.size * gatherer.entries / gatherer.rows
        if not has_helper or entries < _SHARED_FROM + moves.size:
            return run(order, gain, _RELAXATION, moves, bias)
        shares = np.array_split(order, 2)
        views = [(moves, bias), (moves.copy(), bias.copy())]
        first, second = gatherer.threads.map(
            lambda k: run(shares[k], 2 * gain, _SHARED_RELAXATION, *views[k]), range(2)
        )
        for mine, theirs in zip(*views, strict=True):
            mine += theirs
            mine /= 2
        return _Epoch(
            kept=np.concatenate([first.kept, second.kept]),
            gap=first.gap + second.gap,
            squares=first.squares + second.squares,
            rise=first.rise + second.rise,
        )


def _table(loss: Loss, targets: Array, costs: Array) -> Array:
    """Return the kernel's table of rows, with the softness and the bounds of their duals."""
    table = np.empty((targets.size, kernels.DUAL_COLUMNS))
    most: Any = costs if loss.is_piecewise_linear or isinstance(loss, Logistic) else np.inf
    table[:, kernels.SOFTNESS] = 0 if loss.is_piecewise_linear else 0.5 / costs
    table[:, kernels.LOWER] = np.where(targets > 0, 0, -most) if loss.classifies else -most
    table[:, kernels.UPPER] = np.where(targets > 0, most, 0) if loss.classifies else most
    return table


def dual_descent(context: MethodContext[PartitionedLinearObjective]) -> Method:
    """Build dual coordinate descent, with a Newton method to finish where it is slow."""
    has_corners = context.objective.loss.is_piecewise_linear
    return Fallback(DualDescent(context), Multipliers(context) if has_corners else newton(context))
