"""A network's preconditioner makes up for inputs that are not centred or scaled."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpcopt.optimize.state import checkpointed

Array = np.ndarray


@checkpointed
@dataclass(frozen=True, eq=False)
class FirstLayer:
    """This preconditioner steps the first layer as if its inputs were centred and scaled."""

    means: Array
    inverses: Array  # of the inputs' variances
    units: int
    is_costly = False

    def solve(self, v: Array) -> Array:
        """Map v to the standardised inputs' weights and back. The other layers pass unchanged."""
        out = v.copy()
        means = self.means.astype(v.dtype)
        layer = out[: (means.size + 1) * self.units].reshape(-1, self.units)
        weights, biases = layer[:-1], layer[-1]
        weights -= means[:, None] * biases
        weights *= self.inverses.astype(v.dtype)[:, None]
        biases -= means @ weights
        return out
