"""Truncated power series whose coefficients are arrays, from the constant term up.

A function's series follows from its differential equation, one coefficient after another.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

Array = np.ndarray
Series = list[Array]


class Activation(NamedTuple):
    """y' = constant + linear * y - y^2"""

    function: Callable[[Array], Array]  # It may overwrite its argument.
    constant: float
    linear: float

    def slope(self, y: Array) -> Array:
        return self.constant + y * (self.linear - y) if self.linear else self.constant - y * y

    def of_series(self, z: Series, degree: int) -> Series:
        """`z` may be shorter, if its other coefficients are zero."""
        y = [self.function(z[0])]
        slopes = [self.slope(y[0])]
        for k in range(1, degree + 1):
            y.append(_integral(z, slopes, k))
            if k < degree:
                slopes.append(self.linear * y[k] - product_term(y, y, k))
        return y


def _sigmoid(z: Array) -> Array:
    z *= 0.5
    return 0.5 + 0.5 * np.tanh(z, out=z)


def _tanh(z: Array) -> Array:
    return np.tanh(z, out=z)


ACTIVATIONS = {"tanh": Activation(_tanh, 1.0, 0.0), "sigmoid": Activation(_sigmoid, 0.0, 1.0)}


def product_term(a: Series, b: Series, k: int) -> Any:
    return sum(a[j] * b[k - j] for j in range(k + 1))


def exp(z: Series) -> Series:
    y = [np.exp(z[0])]
    for k in range(1, len(z)):
        y.append(_integral(z, y, k))
    return y


def log_softmax(z: Series) -> Series:
    """Along the rows."""
    z = [z[0] - z[0].max(axis=1, keepdims=True), *z[1:]]
    sums = [term.sum(axis=1, keepdims=True) for term in exp(z)]
    logs = [np.log(sums[0])]
    for k in range(1, len(z)):
        logs.append((sums[k] - _integral(logs, sums, k)) / sums[0])
    return [term - log for term, log in zip(z, logs, strict=True)]


def _integral(z: Series, slopes: Series, k: int) -> Any:
    """Coefficient k of y, where y' = slopes * z'."""
    return sum((j / k) * z[j] * slopes[k - j] for j in range(1, min(k + 1, len(z))))
