"""The losses, by name."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from hpcopt.kernels import losses, rowwise


class Loss(NamedTuple):
    formula: str
    classifies: bool
    smooth: bool
    derivatives: Callable[..., float]
    taylor: Callable[..., tuple[float, ...]]
    kind: int  # for the kernels that go row by row
    most_curvature: float


LOSSES = {
    "logistic": Loss(
        "log(1 + exp(-y w.x))",
        True,
        True,
        losses.logistic_derivatives,
        losses.logistic_taylor,
        rowwise.LOGISTIC,
        0.25,
    ),
    "squared-hinge": Loss(
        "max(0, 1 - y w.x)^2",
        True,
        False,
        losses.hinge_derivatives,
        losses.hinge_taylor,
        rowwise.HINGE,
        2.0,
    ),
    "squared": Loss(
        "(w.x - y)^2",
        False,
        True,
        losses.squared_derivatives,
        losses.squared_taylor,
        rowwise.SQUARED,
        2.0,
    ),
}
