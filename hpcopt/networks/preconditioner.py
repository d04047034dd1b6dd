"""A network's preconditioner makes up for inputs that are not centred or scaled."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpcopt.optimize.state import checkpointed

Array = np.ndarray


@checkpointed
@dataclass(frozen=True, eq=False)
class FirstLayer:
    """For a network: the steps that it would take if its inputs were shifted and scaled."""

    means: Array
    inverses: Array  # of the inputs' variances
    units: int
    is_costly = False

    def solve(self, v: Array) -> Array:
        out, means = v.copy(), self.means.astype(v.dtype)
        table = out[: (means.size + 1) * self.units].reshape(-1, self.units)
        table[:-1] -= means[:, None] * table[-1]
        table[:-1] *= self.inverses.astype(v.dtype)[:, None]
        table[-1] -= means @ table[:-1]
        return out
