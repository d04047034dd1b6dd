"""A preconditioner approximates the inverse Hessian. The one here suits any objective."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpcopt.optimize.state import checkpointed

Array = np.ndarray


@checkpointed
@dataclass(frozen=True)
class Identity:
    """The identity leaves a vector as it is, for a solve without preconditioning."""

    is_costly = False

    def solve(self, v: Array) -> Array:
        return v.copy()
