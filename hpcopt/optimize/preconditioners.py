"""A preconditioner approximates the inverse Hessian. What is here suits any objective."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol, cast

import numpy as np

from hpcopt.optimize.protocols import Preconditioner
from hpcopt.optimize.state import checkpointed

Array = np.ndarray


@checkpointed
@dataclass(frozen=True)
class Identity:
    """The identity leaves a vector as it is, for a solve without preconditioning."""

    is_costly = False

    def solve(self, v: Array) -> Array:
        return v.copy()


class Split(Protocol):
    """A split preconditioner applies D - C @ C.T, where only the products with C.T need a sum.

    A method can then let that sum ride along with its own inner products.
    """

    def uncorrected(self, v: Array) -> Array:
        """Return D @ v, as a new vector."""

    def partial_projections(self, v: Array) -> Array:
        """Return this rank's share of C.T @ v."""

    def corrected(self, uncorrected: Array, projections: Array) -> Array:
        """Subtract C @ projections from a vector, in place."""


class _Local:
    """This is the split form of a preconditioner that does not communicate."""

    def __init__(self, preconditioner: Preconditioner) -> None:
        self.uncorrected = preconditioner.solve

    def partial_projections(self, v: Array) -> Array:
        return np.empty(0)

    def corrected(self, uncorrected: Array, projections: Array) -> Array:
        return uncorrected


def split(preconditioner: Preconditioner) -> Split:
    """Return a preconditioner in its split form."""
    is_split = hasattr(preconditioner, "uncorrected")
    return cast(Split, preconditioner if is_split else _Local(preconditioner))
