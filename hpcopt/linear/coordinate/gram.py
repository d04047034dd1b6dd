"""Newton's method on the rows' Gram matrix K = X @ X.T suits dense data with few rows.

The optimal weights are X.T @ a / ridge, where the duals a are minus the loss's slopes. So the
problem has only one unknown for each row, and with the curvatures D Newton's step in those is

    (I + D @ K / ridge) @ step = -(slopes + a)

K takes one pass, in float32. Each iteration solves the whole problem on it, and then finds the
weights and their margins exactly, so that the next iteration corrects the rounding.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpcopt.backends.partitions import Partitions
from hpcopt.errors import InputError
from hpcopt.linear.coordinate.gathering import Gatherer
from hpcopt.linear.direct.hessian import inverse_of
from hpcopt.linear.losses.base import Loss
from hpcopt.linear.objective.duality import weights_of
from hpcopt.linear.objective.local import PartitionedLinearObjective
from hpcopt.linear.objective.smooth import LinearPoint
from hpcopt.optimize.method import Method, MethodContext
from hpcopt.optimize.methods.fallback import Fallback
from hpcopt.optimize.methods.newton import newton
from hpcopt.optimize.protocols import Point
from hpcopt.optimize.state import checkpointed
from hpcopt.optimize.stopping import ROUNDING, Stalled
from hpcopt.parallel.tasks import PerPartition

Array = np.ndarray

_MOST_ROWS = 4096  # Factoring K takes about a second.
_MOST_ENTRIES = 1 << 28  # of the rows as a dense table
_STRIP = 2048  # columns, whose products are summed in float32
_MOST_ITERATIONS, _MOST_NEWTON_STEPS, _MOST_HALVINGS, _ARMIJO = 6, 50, 50, 1e-3
_FAST = 0.01  # A factor is kept while each step promises under this share of the last one's gain.


@checkpointed
@dataclass(frozen=True)
class GramState:
    """This is the state of the method between two iterations."""

    point: Point
    iteration: int = 0
    duals: PerPartition | None = None


class _RowProducts:
    """These are the products of all rows with each other, and the rows' labels by output."""

    def __init__(self, partitions: Partitions) -> None:
        self.gatherer = gatherer = Gatherer(partitions)
        if gatherer.rows > _MOST_ROWS or gatherer.rows * gatherer.width > _MOST_ENTRIES:
            raise InputError(f"has {gatherer.rows:,} rows, too many for gram. Use --solver auto.")
        self.targets = gatherer.by_output(lambda partition: partition.targets)
        self.costs = gatherer.by_output(lambda partition: partition.costs)
        table, comm, count = gatherer.dense_rows(), gatherer.comm, gatherer.threads.count
        firsts = range(0, table.shape[1], _STRIP)[comm.rank :: comm.size]

        def multiply(thread: int) -> Array:
            total = np.zeros((gatherer.rows, gatherer.rows))
            for first in firsts[thread::count]:
                strip = table[:, first : first + _STRIP]
                total += strip @ strip.T
            return total

        self.products = comm.sum(np.sum(gatherer.threads.map(multiply, range(count)), axis=0))


class Gram:
    """An iteration solves each output's problem in the span of the rows, and evaluates it."""

    def __init__(self, context: MethodContext[PartitionedLinearObjective]) -> None:
        self.context, self.objective, self.free = context, context.objective, context.objective.free
        self.rows: _RowProducts = self.objective.partitions.derived(_RowProducts)
        self.gatherer = self.rows.gatherer
        constant = self.gatherer.constant if self.free is None else 0.0
        self.kernel = (self.rows.products + constant * constant) / self.objective.ridge

    def start(self, point: Point) -> GramState:
        return GramState(point)

    def step(self, state: GramState) -> GramState:
        if state.iteration >= _MOST_ITERATIONS or not np.isfinite(self.kernel).all():
            raise Stalled
        objective, gatherer, point = self.objective, self.gatherer, state.point
        assert isinstance(point, LinearPoint)
        duals, margins = gatherer.duals_and_margins(state.duals, point)
        intercepts = np.zeros(gatherer.n_outputs)
        if self.free is not None:
            intercepts = point.w[self.free]
            margins += 0.0 if state.duals else intercepts[:, None]
        precision = 0.01**state.iteration * 1e-4 * (self.context.target.gap or 1e-12)

        def solve(output: int) -> tuple[Array, float]:
            targets, costs = self.rows.targets[output], self.rows.costs[output]
            problem = _InTheSpan(objective.loss, targets, costs, self.kernel, self.free is not None)
            return problem.minimum(duals[output], margins[output], precision)

        solved, moves = np.zeros_like(duals), np.zeros(gatherer.n_outputs)
        for output, (own_duals, move) in gatherer.side_by_side(solve):
            solved[output], moves[output] = own_duals, move
        shares = gatherer.shares_of(gatherer.comm.sum(solved))
        w = weights_of(objective, shares)
        if self.free is not None:
            w[self.free] = intercepts + gatherer.comm.sum(moves)
        end = objective.at(w)
        norm = objective.space.norm
        if not (end.value < point.value or norm(end.gradient) < 0.5 * norm(point.gradient)):
            raise Stalled
        return GramState(end, state.iteration + 1, shares)


class _InTheSpan(NamedTuple):
    """This is one output's problem in its duals, whose margins move by kernel @ (their moves)."""

    loss: Loss
    targets: Array
    costs: Array
    kernel: Array
    has_intercept: bool

    def minimum(self, duals: Array, margins: Array, precision: float) -> tuple[Array, float]:
        """Take Newton steps, and return the duals and the intercept's move."""
        loss, slopes, curvatures = self._at(margins)
        pull = self.kernel @ duals  # the penalty's gradient in the duals
        intercept, promise, earlier, roots = 0.0, np.inf, np.inf, None
        for _ in range(_MOST_NEWTON_STEPS):
            residuals = slopes + duals
            gap = residuals @ self.kernel @ residuals / 2
            is_balanced = not self.has_intercept or abs(slopes.sum()) <= 1e-6 * abs(slopes).sum()
            if is_balanced and gap <= precision * (loss + duals @ pull / 2):
                break
            if roots is None or promise > _FAST * earlier:
                roots = np.sqrt(curvatures)
                system = np.eye(roots.size) + roots[:, None] * self.kernel * roots
                solve = inverse_of(system, system.diagonal() ** -0.5)
            step = roots * solve(roots * (self.kernel @ residuals)) - residuals
            move = 0.0
            if self.has_intercept and roots.any():  # Its move makes the duals sum to zero.
                response = roots * solve(roots)
                move = (duals + step).sum() / response.sum()
                step -= move * response
            changes = self.kernel @ step
            slope = slopes @ (changes + move) + pull @ step
            earlier, promise = promise, -slope
            for length in 0.5 ** np.arange(_MOST_HALVINGS):
                trial = self._at(margins + length * (changes + move))
                rise = trial[0] - loss + length * step @ (pull + length * changes / 2)
                if rise <= _ARMIJO * length * min(slope, 0.0) + ROUNDING * loss:
                    break
            else:
                break
            duals, pull = duals + length * step, pull + length * changes
            margins, intercept = margins + length * (changes + move), intercept + length * move
            loss, slopes, curvatures = trial
        return duals, intercept

    def _at(self, margins: Array) -> tuple[float, Array, Array]:
        slopes, curvatures = np.empty((2, margins.size))
        loss = self.loss.derivatives(margins, self.targets, self.costs, slopes, curvatures)
        return loss, slopes, curvatures


def gram(context: MethodContext[PartitionedLinearObjective]) -> Method:
    """Build Newton's method on the Gram matrix, with iterative solves if that stalls."""
    return Fallback(Gram(context), newton(context))
