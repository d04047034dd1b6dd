"""A reduced Hessian is the Hessian among a few columns, on vectors that hold those alone."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpcopt.linear.objective import conditioning, preconditioners, tasks
from hpcopt.linear.objective.smooth import LinearPoint
from hpcopt.optimize.protocols import Preconditioner
from hpcopt.parallel.tasks import RowCache

Array = np.ndarray


class ReducedHessian:
    """Its products read only the chosen columns' entries. `added` goes on its diagonal."""

    def __init__(self, point: LinearPoint, chosen: Array, dtype: type) -> None:
        """`chosen` marks all outputs of some columns."""
        self.point, self.space, self.places = point, point.objective.space, np.flatnonzero(chosen)
        marks = point.objective.partitions.spread(chosen.astype(dtype))
        self.blocks = RowCache(tasks.within, marks, dtype)
        self.diagonal = point.loss_diagonal(dtype, self.blocks)
        self.added: Array = np.zeros(self.places.size, dtype)
        self._full = self.space.zeros(dtype)

    def times(self, v: Array) -> Array:
        self._full[self.places] = v
        return self.point.hessian_times(self._full, self.blocks)[self.places] + self.added * v

    def preconditioners(self) -> Callable[[Array], Preconditioner]:
        """Return a function that builds a preconditioner for any marked subset of the weights."""
        point, space = self.point, self.space
        if conditioning.can_factor(point.objective) and conditioning.is_narrow(space):
            hessians = conditioning.sampled_hessians(point, self.diagonal)
            return lambda moving: self._inverse_among(hessians, moving)
        mean, rest = (v[self.places] for v in conditioning.mean_and_rest(point, self.diagonal))
        return lambda moving: preconditioners.centred(space, mean * moving, rest + self.added)

    def _inverse_among(self, hessians: Array, moving: Array) -> Preconditioner:
        n_outputs, parts = self.space.n_outputs, []
        for output, hessian in enumerate(hessians):
            some = np.flatnonzero(moving[output::n_outputs]) * n_outputs + output
            columns = self.places[some] // n_outputs
            own = hessian[np.ix_(columns, columns)] + np.diag(self.added[some])
            parts.append((some, preconditioners.inverse_root(own, quickly=n_outputs > 1)))
        return _BlockInverse(parts)


class _BlockInverse(NamedTuple):
    """This inverts the Hessian within some blocks of weights, and is zero on all the others."""

    parts: list[tuple[Array, Array]]  # each block's places, and its `inverse_root`
    is_costly: bool = False

    def solve(self, v: Array) -> Array:
        out = np.zeros_like(v)
        for some, root in self.parts:
            out[some] = (root @ v[some]) @ root
        return out
