"""These preconditioners suit any objective."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpcopt.optimize.state import checkpointed

Array = np.ndarray


@checkpointed
@dataclass(frozen=True)
class Identity:
    is_costly = False

    def solve(self, v: Array) -> Array:
        return v.copy()
