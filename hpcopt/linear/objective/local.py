"""A local objective is one partition's loss, for methods that work locally between rounds."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from hpcopt.backends.partitions import Partitions
from hpcopt.io.shape import Shape
from hpcopt.linear.losses import row_kernels
from hpcopt.linear.losses.base import Loss
from hpcopt.linear.objective import tasks
from hpcopt.linear.objective.smooth import LinearObjective, LinearPoint
from hpcopt.linear.objective.span import Span
from hpcopt.matrices.partition import Partition
from hpcopt.parallel.communicator import Communicator
from hpcopt.parallel.space import Space
from hpcopt.parallel.tasks import RowCache, Sum
from hpcopt.parallel.threads import Threads, Workers

Array = np.ndarray
T = TypeVar("T")


_LEAST_SPAN_BYTES = 256e6


class LinearPosition(NamedTuple):
    """This is a point without its objective, which can be passed to a task."""

    w: Array
    gradient: Array
    state: RowCache[tasks.RowState]


class PartitionedLinearObjective(LinearObjective):
    """This linear objective also offers its partitions one by one. See `PartitionedObjective`."""

    def sum_local(self, task: Callable[..., Sum], *arguments: Any) -> tuple[Array, Array]:
        assert self.space.holds_all_it_touches, "a local method cannot work on shards"
        vector, scalars = self.partitions.sum(_run, self.loss, task, *arguments)
        self.passes += round(scalars[-1] / self.partitions.count)
        return vector, scalars[:-1]

    def own_locals(self) -> list[LinearLocalObjective]:
        """Return this rank's partitions, for a method that does its own communicating."""
        return [LinearLocalObjective(partition, self.loss) for partition in self.partitions.own]

    def position(self, point: LinearPoint) -> LinearPosition:
        return LinearPosition(point.w, point.gradient, point.state)

    def empty_span(self, capacity: int, dtype: type) -> Span:
        return Span(np.zeros((capacity, self.space.size), dtype), np.zeros((capacity, capacity)))

    def affordable_span(self, dtype: type) -> int:
        """Return how many vectors of a subspace fit in about as much memory as the data takes."""
        comm = self.space.comm
        columns, rows = max(comm.gather(self.space.size)), self.shape.rows / comm.size
        room = max(_LEAST_SPAN_BYTES, 12 * self.shape.nonzeros / comm.size)
        return int(room // (np.dtype(dtype).itemsize * (columns + rows)))


class LinearLocalObjective:
    """This is the loss over one partition's rows, evaluated without communication."""

    def __init__(self, partition: Partition, loss: Loss) -> None:
        self._partition, self._loss = partition, loss
        self.number, self.rows = partition.number, partition.targets.size
        self.space = Space(
            Workers(Communicator(), Threads()), np.arange(partition.width), partition.n_outputs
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
        """Return this partition's loss plus ridge / 2 * |w|^2."""
        partitions = Partitions([self._partition], 1, self.space)
        self._objectives.append(LinearObjective(partitions, self._loss, ridge, Shape(self.rows)))
        return self._objectives[-1]

    def curvature_at(self, point: LinearPosition, ridge: float) -> LinearPoint:
        """Return a point that has the local Hessian at a point of the whole. It takes no pass."""
        return LinearPoint(self.objective(ridge), 0.0, self.space.zeros(), point.state, point.w)

    def recall(self, cache: RowCache[T]) -> T:
        return cache.on(self._partition)

    def random(self, *seeds: int) -> np.random.Generator:
        return np.random.default_rng([*seeds, self.number])

    def duals_at(self, point: LinearPoint) -> Array:
        return -point.state.on(self._partition).slopes

    def conjugate(self, duals: Array) -> float:
        conjugate = self._loss.conjugate(-duals, self._partition.targets, self._partition.costs)
        return conjugate + float(duals @ self._offsets)

    def transposed_times(self, factors: Array) -> Array:
        self._rows_visited += self.rows
        return tasks.transposed_times(self._partition, factors)

    def steepest_rows(self) -> Array:
        """Return the most curvature that each row's loss can have in any direction."""
        partition = self._partition
        return self._loss.curvature_bounds(partition.targets) * partition.costs * self._norms

    def column_counts(self) -> Array:
        _, columns, _, n_outputs = self._data[0]
        return np.repeat(np.bincount(columns, minlength=self.space.size // n_outputs), n_outputs)

    def loss_of(self, rows: Array, w: Array) -> float:
        partition = self._partition
        arrays = (
            tasks.margins_at(partition, w)[rows],
            partition.targets[rows],
            partition.costs[rows],
        )
        self._rows_visited += self.rows
        return self._loss.derivatives(*arrays, np.empty(rows.size), np.empty(rows.size))

    def adagrad(self, order: Array, rate: float, shrink: Array, w: Array, squares: Array) -> None:
        self._rows_visited += order.size
        row_kernels.adagrad(*self._data, self._offsets, order, rate, shrink, w, squares)

    def minibatches(
        self, order: Array, batch: int, rate: float, ridge: float, free: Array, rows: int, w: Array
    ) -> None:
        """Take SGD steps on the whole objective, with each batch standing in for all `rows`."""
        self._rows_visited += order.size
        row_kernels.minibatches(
            *self._data, self._offsets, order, batch, rate, ridge, free, rows, w
        )

    def dual_ascent(self, order: Array, gain: float, duals: Array, v: Array) -> None:
        self._rows_visited += order.size
        row_kernels.dual_ascent(*self._data, self._offsets, self._norms, order, gain, duals, v)

    def svrg(
        self,
        exact: tuple[float, LinearPoint],
        quadratic: tuple[float, LinearPoint],
        ridge: float,
        gradient: Array,
        rng: np.random.Generator,
    ) -> Array:
        """Run an epoch of SVRG, and return the move.

        The function is a multiple of the loss about one point, plus a multiple of its quadratic
        model at another. `exact` and `quadratic` give each multiple and point.
        """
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
        row_kernels.svrg(*rows, order, chances, rate, ridge, gradient, move)
        return move

    @property
    def _data(self) -> tuple[row_kernels.Csr, row_kernels.Kind, Array, Array]:
        partition = self._partition
        assert partition.by_row, "the solver's entry in the table must ask for rows"
        return partition.by_row, self._loss.kind, partition.targets, partition.costs

    @cached_property
    def _offsets(self) -> Array:
        offsets = self._partition.offsets
        return np.zeros(self.rows) if offsets is None else offsets

    @cached_property
    def _norms(self) -> Array:
        norms = np.empty(self.rows)
        row_kernels.square_norms(self._data[0], norms)
        return norms


def _run(partition: Partition, loss: Loss, task: Callable[..., Sum], *arguments: Any) -> Sum:
    """Run a task on a partition's local objective, and append its count of passes."""
    local = LinearLocalObjective(partition, loss)
    vector, scalars = task(local, *arguments)
    return Sum(vector, np.append(scalars, local.passes))
