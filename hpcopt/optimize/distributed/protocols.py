"""The distributed methods need these protocols of an objective, beyond what every solver needs.

The objective is f(w) = ridge / 2 * |w|^2 + the sum over the partitions p of a loss L_p(w).
Between two rounds of communication, a method works on each L_p alone.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from hpcopt.optimize.protocols import Objective, Point, Preconditioner
from hpcopt.parallel.space import Space
from hpcopt.parallel.tasks import Sum

Array = np.ndarray


class RidgeObjective(Objective, Protocol):
    """A ridge objective is a loss plus ridge / 2 * |w|^2."""

    ridge: float

    def at(self, w: Array) -> RidgePoint: ...


class RidgePoint(Point, Protocol):
    """A point of a `RidgeObjective` also knows its Hessian's diagonal."""

    @property
    def objective(self) -> RidgeObjective: ...

    def hessian_diagonal(self) -> Array: ...

    def diagonal_preconditioner(self, dtype: type) -> Preconditioner: ...


class PartitionedObjective(RidgeObjective, Protocol):
    """A partitioned objective can run a task on the loss of each of its partitions."""

    @property
    def partitions(self) -> Partitioning: ...

    def ridges(self) -> Any:
        """Return the penalty's curvature in each weight, or one number for them all."""

    def sum_local(self, task: Callable[..., Sum], *arguments: Any) -> tuple[Array, Array]:
        """Sum `task(local objective, *arguments)` over the partitions, in one round."""

    def carried(self, start: Any, w: Array) -> RidgePoint:
        """Evaluate at `w` with half the bytes: the gradient is that of `start` plus its change."""

    def position(self, point: Any) -> Position:
        """Return one of this objective's points in the form that can be passed to a task."""

    def empty_span(self, capacity: int, dtype: type) -> VectorSpan:
        """Return a span with room for `capacity` vectors, and none in it."""

    def affordable_span(self, dtype: type) -> int:
        """Return how many vectors a span may hold, in about as much memory as the data takes."""


class Partitioning(Protocol):
    """A partitioning says how many partitions there are, and how they share the columns."""

    count: int

    @property
    def holders(self) -> Array | int:
        """Return, for each column, how many partitions have it."""


class Position(Protocol):
    """A position is a point of the whole objective, without the objective itself."""

    @property
    def w(self) -> Array: ...

    @property
    def gradient(self) -> Array: ...


class LocalObjective(Protocol):
    """A local objective is the loss over one partition's rows, and never communicates."""

    number: int  # of the partition
    rows: int
    space: Space

    @property
    def passes(self) -> float:
        """Return the passes over the partition's rows that this task has made so far."""

    def objective(self, ridge: float) -> RidgeObjective:
        """Return this partition's loss plus ridge / 2 * |w|^2."""

    def curvature_at(self, position: Any, ridge: float) -> RidgePoint:
        """Return a point of `objective(ridge)` whose Hessian alone is right. It takes no pass."""

    def random(self, *seeds: int) -> np.random.Generator:
        """Return a generator that depends on the seeds and on the partition."""

    def column_counts(self) -> Array:
        """Return how many rows have each column."""

    def loss_of(self, rows: Array, w: Array) -> float:
        """Return the loss of the chosen rows."""

    def adagrad(self, order: Array, rate: float, shrink: Array, w: Array, squares: Array) -> None:
        """Take an AdaGrad step for each row of `order`, updating `w` and the summed `squares`."""

    def svrg(
        self,
        exact: tuple[float, Any],
        quadratic: tuple[float, Any],
        ridge: float,
        gradient: Array,
        rng: np.random.Generator,
    ) -> Array:
        """Return the move of an SVRG epoch on a local model.

        `exact` and `quadratic` each hold a number of copies and a point: of the loss itself, and
        of its quadratic approximation.
        """


class VectorSpan(Protocol):
    """A span holds recent vectors, within which the objective can be minimised cheaply."""

    @property
    def vectors(self) -> Array: ...

    def including(self, objective: Any, new: list[Array]) -> VectorSpan:
        """Return the span with these vectors in place of its oldest."""

    def model_at(self, point: Any) -> SpanModel:
        """Return the objective around this point, restricted to the span."""


class SpanModel(Protocol):
    """A span model is the objective within a span: phi(c) = f(w + c @ vectors) - f(w)."""

    slopes: Array  # the gradient at c = 0

    def expand(self, c: Array) -> tuple[float, Array, Array]:
        """Return the value, gradient and Hessian at c, without a vector round."""

    def direction(self, c: Array) -> Array:
        """Return c @ vectors."""
