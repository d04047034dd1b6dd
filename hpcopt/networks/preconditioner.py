"""A network's preconditioner makes up for inputs that are not centred or scaled."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpcopt.networks.space import NetworkSpace

Array = np.ndarray


@dataclass(frozen=True, eq=False)
class FirstLayer:
    """This preconditioner steps the first layer as if its inputs were centred and scaled."""

    space: NetworkSpace
    means: Array
    inverses: Array  # of the inputs' variances
    is_costly = False
    is_fixed = True  # It follows from the data, so no checkpoint keeps it.

    def solve(self, v: Array) -> Array:
        """Map v to the standardised inputs' weights and back. The other layers pass unchanged."""
        out = v.copy()
        means = self.means.astype(v.dtype)
        weights, biases = self.space.layers(out)[0]
        weights -= means[:, None] * self.space.total(biases.copy())
        weights *= self.inverses.astype(v.dtype)[:, None]
        biases -= self.space.total(means @ weights)
        return self.space.held(out)
