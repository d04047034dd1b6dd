"""The problem of a linear model says what to minimise, and which weights there are."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hpcopt.linear.losses.base import Loss
from hpcopt.linear.losses.registry import LOSSES, loss_named
from hpcopt.linear.losses.softmax import Softmax
from hpcopt.supervised.label_map import LabelMap
from hpcopt.supervised.problem import SupervisedProblem

Bound = float | np.ndarray  # for all features, or one for each
GIVEN = "given with the rows"  # as the offset of a problem that has no column for it


@dataclass(frozen=True)
class LinearProblem(SupervisedProblem):
    """Its penalty is l1_ratio * |w|_1 + (1 - l1_ratio) * |w|^2 / 2, with w within the bounds."""

    l1_ratio: float = 0.0
    intercept: bool = False  # one that is not penalised
    bias: float | None = None  # the value of a constant feature that is
    multiclass: str | None = None  # softmax or ovr; by default softmax for the logistic loss
    lower: Bound = -math.inf
    upper: Bound = math.inf
    epsilon: float | None = None  # the errors that the insensitive losses ignore
    loss_parameter: float | None = None  # of a loss that has one, such as Tweedie's power
    offset: str | None = None  # the column that is added to the margin, or GIVEN
    exposure: str | None = None  # the column whose logarithm is

    @property
    def pointwise_loss(self) -> Loss:
        """Return the named loss, with its parameter."""
        return loss_named(self.loss, self.loss_parameter if self.epsilon is None else self.epsilon)

    @property
    def usual_metric(self) -> str:
        return "deviance" if self.pointwise_loss.link == "log" else super().usual_metric

    @property
    def has_offsets(self) -> bool:
        return self.offset is not None or self.exposure is not None

    @property
    def classifies(self) -> bool:
        return LOSSES[self.loss].classifies

    def outputs_for(self, n_classes: int) -> int:
        return n_classes if n_classes > 2 else 1

    @property
    def joins_classes(self) -> bool:
        return self.loss == "logistic" and self.multiclass != "ovr"

    def loss_for(self, label_map: LabelMap) -> Loss:
        """Return the loss itself, which for several classes depends on the data."""
        if label_map.is_softmax:
            return Softmax(label_map.outputs)
        return self.pointwise_loss

    @property
    def strength(self) -> float:
        """Return the number that the user sets: C or lambda."""
        return self.c if self.lambda_ is None else self.lambda_

    def with_strength(self, strength: float) -> LinearProblem:
        if self.lambda_ is None:
            return replace(self, c=strength)
        return replace(self, lambda_=strength)

    @property
    def constant(self) -> float | None:
        """Return the value of the constant feature, if there is one."""
        return 1.0 if self.intercept else self.bias

    @property
    def is_nonsmooth(self) -> bool:
        """Return whether there is an L1 penalty or a bound."""
        is_bounded = np.isfinite(self.lower).any() or np.isfinite(self.upper).any()
        return self.l1_ratio > 0 or bool(is_bounded)

    @property
    def admits_zero(self) -> bool:
        """Return whether the bounds allow every weight to be zero."""
        return bool(np.max(self.lower) <= 0 <= np.min(self.upper))

    def as_settings(self) -> dict[str, Any]:
        settings = super().as_settings()
        for side in "lower", "upper":  # JSON has no infinity.
            bound = np.array(settings[side], object)
            bound[np.isinf(settings[side])] = None
            settings[side] = bound.tolist()
        return settings
