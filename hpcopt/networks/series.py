"""A series is a truncated power series, held as a list of arrays from the constant term up.

PELS needs the series of each layer along a line (Hynes 2016, section 5.2). A function's series
follows from its differential equation, one coefficient after another: if y' = s z', then

    y_k = the sum over j = 1, ..., k of (j / k) z_j s_(k - j).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

Array = np.ndarray
Series = list[Array]


class Activation(NamedTuple):
    """An activation is a function y whose slope is y' = constant + linear * y - y^2."""

    function: Callable[[Array], Array]  # It may overwrite its argument.
    constant: float
    linear: float

    def slope(self, y: Array) -> Array:
        """Return the derivative at the point where the function has the value `y`."""
        return self.constant + y * (self.linear - y) if self.linear else self.constant - y * y

    def of_series(self, z: Series, degree: int) -> Series:
        """Return the series of the function of `z`, whose missing coefficients count as zero."""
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
    """Return coefficient k of the product of two series."""
    return sum(a[j] * b[k - j] for j in range(k + 1))


def exp(z: Series) -> Series:
    """Return the series of exp(z)."""
    y = [np.exp(z[0])]
    for k in range(1, len(z)):
        y.append(_integral(z, y, k))
    return y


def log_softmax(z: Series) -> Series:
    """Return the series of the logarithm of each row's softmax."""
    z = [z[0] - z[0].max(axis=1, keepdims=True), *z[1:]]
    sums = [term.sum(axis=1, keepdims=True) for term in exp(z)]
    logs = [np.log(sums[0])]
    for k in range(1, len(z)):
        logs.append((sums[k] - _integral(logs, sums, k)) / sums[0])
    return [term - log for term, log in zip(z, logs, strict=True)]


def _integral(z: Series, slopes: Series, k: int) -> Any:
    """Return coefficient k of y, where y' = slopes * z'."""
    return sum((j / k) * z[j] * slopes[k - j] for j in range(1, min(k + 1, len(z))))
