"""HAMSI's memory is L-BFGS in the compact form of Byrd, Nocedal and Schnabel (1994).

With the steps S, the changes of gradient Y, R = triu(S'Y), D = diag(R) and sigma = s.y / y.y,

    H g = sigma g + S R^-T ((D + sigma Y'Y) R^-1 S'g - sigma Y'g) - sigma Y R^-1 S'g
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpcopt.factors.space import FactorSpace

Array = np.ndarray


class Memory(NamedTuple):
    """The latest pairs of a step and its change of gradient, in float32."""

    pairs: Array  # steps and changes alternate, in a ring buffer
    products: Array  # of each of those rows with each
    n_stored: int  # pairs so far, including those that have been overwritten

    @staticmethod
    def empty(space: FactorSpace, capacity: int) -> Memory:
        rows = 2 * capacity
        return Memory(np.zeros((rows, space.size), np.float32), np.zeros((rows, rows)), 0)

    @property
    def capacity(self) -> int:
        return len(self.pairs) // 2

    def with_pair(self, space: FactorSpace, step: Array, change: Array) -> Memory:
        """Store a pair in these buffers, unless its curvature is not positive."""
        if not space.dot(step, change) > 0:
            return self
        slot = 2 * (self.n_stored % self.capacity)
        self.pairs[slot], self.pairs[slot + 1] = step, change
        for row in slot, slot + 1:
            self.products[row] = self.products[:, row] = space.dots((self.pairs, self.pairs[row]))
        return self._replace(n_stored=self.n_stored + 1)

    def inverse_hessian_times(self, space: FactorSpace, gradient: Array) -> Array:
        oldest = max(0, self.n_stored - self.capacity)
        s = 2 * (np.arange(oldest, self.n_stored) % self.capacity)
        y = s + 1
        upper, squares = np.triu(self.products[np.ix_(s, y)]), self.products[np.ix_(y, y)]
        sigma = upper[-1, -1] / squares[-1, -1]
        inverse = np.linalg.pinv(upper)
        middle = np.diag(upper.diagonal()) + sigma * squares

        used = self.pairs[: 2 * s.size]
        products = np.array(space.dots((used, gradient.astype(np.float32, copy=False))))
        along = inverse @ products[s]
        factors = np.empty(len(used))
        factors[s] = inverse.T @ (middle @ along - sigma * products[y])
        factors[y] = -sigma * along
        return space.add(space.combine(factors, used), sigma, gradient)
