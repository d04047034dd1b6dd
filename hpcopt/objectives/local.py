"""One partition's share of a linear objective, for methods that work locally between rounds."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from hpcopt.data.partition import Partition
from hpcopt.data.shape import Shape
from hpcopt.kernels import rowwise
from hpcopt.objectives import linear_tasks as tasks
from hpcopt.objectives.linear import LinearObjective, LinearPoint, Position
from hpcopt.objectives.losses import Loss
from hpcopt.objectives.partitions import Memo, Partitions, Sum
from hpcopt.objectives.space import Space
from hpcopt.parallel.communicator import Communicator
from hpcopt.parallel.threads import Team, Threads

Array = np.ndarray
T = TypeVar("T")


class Local:
    """Nothing here communicates."""

    def __init__(self, partition: Partition, loss: Loss) -> None:
        self._partition, self._loss = partition, loss
        self.number, self.rows = partition.number, partition.targets.size
        self.space = Space(
            Team(Communicator(), Threads()), np.arange(partition.width), partition.depth
        )
        self._objectives: list[LinearObjective] = []
        self._rows_visited = 0

    @property
    def passes(self) -> float:
        return sum(o.passes for o in self._objectives) + self._rows_visited / max(1, self.rows)

    @property
    def total_cost(self) -> float:
        return float(self._partition.costs.sum())

    def objective(self, ridge: float) -> LinearObjective:
        """This partition's loss, plus ridge / 2 * |w|^2."""
        partitions = Partitions([self._partition], 1, self.space)
        self._objectives.append(LinearObjective(partitions, self._loss, ridge, Shape(self.rows)))
        return self._objectives[-1]

    def curvature_at(self, point: LinearPoint | Position, ridge: float) -> LinearPoint:
        """The local objective's Hessian at a point of the whole one, for no pass at all."""
        return LinearPoint(self.objective(ridge), 0.0, self.space.zeros(), point.state, point.w)

    def recall(self, memo: Memo[T]) -> T:
        return memo.on(self._partition)

    def random(self, *seeds: int) -> np.random.Generator:
        return np.random.default_rng([*seeds, self.number])

    def duals_at(self, point: LinearPoint) -> Array:
        return -point.state.on(self._partition).slopes

    def conjugate(self, duals: Array) -> float:
        return self._loss.conjugate(-duals, self._partition.targets, self._partition.costs)

    def transposed_times(self, factors: Array) -> Array:
        self._rows_visited += self.rows
        return tasks.transposed_times(self._partition, factors)

    def steepest_rows(self) -> Array:
        """The most curvature that each row's loss can have in any direction."""
        return self._loss.most_curvature * self._partition.costs * self._norms

    def column_counts(self) -> Array:
        _, columns, _, depth = self._data[0]
        return np.repeat(np.bincount(columns, minlength=self.space.size // depth), depth)

    def loss_of(self, rows: Array, w: Array) -> float:
        partition = self._partition
        arrays = tasks.times(partition, w)[rows], partition.targets[rows], partition.costs[rows]
        self._rows_visited += self.rows
        return self._loss.derivatives(*arrays, np.empty(rows.size), np.empty(rows.size))

    def adagrad(self, order: Array, rate: float, shrink: Array, w: Array, squares: Array) -> None:
        self._rows_visited += order.size
        rowwise.adagrad(*self._data, order, rate, shrink, w, squares)

    def minibatches(
        self, order: Array, batch: int, rate: float, ridge: float, free: Array, rows: int, w: Array
    ) -> None:
        """Steps on the whole objective, with each batch standing in for all its `rows`."""
        self._rows_visited += order.size
        rowwise.minibatches(*self._data, order, batch, rate, ridge, free, rows, w)

    def dual_ascent(self, order: Array, gain: float, duals: Array, v: Array) -> None:
        self._rows_visited += order.size
        rowwise.dual_ascent(*self._data, self._norms, order, gain, duals, v)

    def svrg(
        self,
        exact: tuple[float, LinearPoint],
        quadratic: tuple[float, LinearPoint],
        ridge: float,
        gradient: Array,
        rng: np.random.Generator,
    ) -> Array:
        """An epoch on so many copies of the loss at one point and of its quadratic at another."""
        x, kind, targets, costs = self._data
        margins = exact[1].state.on(self._partition).margins
        curvatures = quadratic[0] * quadratic[1].state.on(self._partition).curvatures
        steepness = exact[0] * self.steepest_rows() + curvatures * self._norms
        if not (total := steepness.sum()):
            return -gradient / ridge
        # Drawing the steep rows more often allows a rate that suits the average row.
        chances, move = steepness / total, self.space.zeros()
        order, rate = rng.choice(self.rows, self.rows, p=chances), 0.5 / total
        self._rows_visited += self.rows
        rows = x, kind, targets, exact[0] * costs, margins, curvatures
        rowwise.svrg(*rows, order, chances, rate, ridge, gradient, move)
        return move

    @property
    def _data(self) -> tuple[rowwise.Csr, rowwise.Kind, Array, Array]:
        partition = self._partition
        assert partition.by_row, "the solver's entry in the table must ask for rows"
        return partition.by_row, self._loss.kind, partition.targets, partition.costs

    @cached_property
    def _norms(self) -> Array:
        norms = np.empty(self.rows)
        rowwise.square_norms(self._data[0], norms)
        return norms


def sum_local(
    objective: LinearObjective, task: Callable[..., Sum], *arguments: Any
) -> tuple[Array, Array]:
    """The sum over all partitions of `task(local, *arguments)`.

    The objective's space must be one in which a rank holds every column that it touches.
    """
    assert objective.space.holds_all_it_touches
    vector, scalars = objective.partitions.sum(_run, objective.loss, task, *arguments)
    objective.passes += round(scalars[-1] / objective.partitions.count)
    return vector, scalars[:-1]


def own_locals(objective: LinearObjective) -> list[Local]:
    """For a method that does its own communicating."""
    return [Local(partition, objective.loss) for partition in objective.partitions.own]


def _run(partition: Partition, loss: Loss, task: Callable[..., Sum], *arguments: Any) -> Sum:
    local = Local(partition, loss)
    vector, scalars = task(local, *arguments)
    return Sum(vector, np.append(scalars, local.passes))
