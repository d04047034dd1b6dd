"""What to minimise: the loss, the penalty, and which weights there are."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from hpcopt.data.labels import Label, spell
from hpcopt.data.options import LabelRule
from hpcopt.objectives.losses import LOSSES

Bound = float | np.ndarray  # for all features, or one for each


@dataclass(frozen=True)
class Problem:
    """penalty + c * summed loss or, if `lambda_` is given, lambda_ * penalty + mean loss.

    The penalty is l1_ratio * |w|_1 + (1 - l1_ratio) * |w|^2 / 2.
    """

    loss: str = "logistic"
    c: float = 1.0
    lambda_: float | None = None
    l1_ratio: float = 0.0
    intercept: bool = False  # one that is not penalised
    bias: float | None = None  # the value of a constant feature that is
    multiclass: str | None = None  # softmax or ovr; by default softmax for the logistic loss
    class_weights: Mapping[Label, float] | None = None
    balanced: bool = False
    standardize: bool = False
    lower: Bound = -math.inf
    upper: Bound = math.inf
    epsilon: float | None = None
    hidden: tuple[int, ...] = ()  # The layers of a network, whose biases are not penalised.
    activation: str = "tanh"
    squares_probabilities: bool = False  # in place of a network's cross-entropy

    @property
    def strength(self) -> float:
        """The number that the user sets, in either form."""
        return self.c if self.lambda_ is None else self.lambda_

    def with_strength(self, strength: float) -> Problem:
        return (
            replace(self, c=strength) if self.lambda_ is None else replace(self, lambda_=strength)
        )

    @property
    def penalty(self) -> float:
        return 1.0 if self.lambda_ is None else self.lambda_

    @property
    def constant(self) -> float | None:
        return 1.0 if self.intercept else self.bias

    @property
    def has_kinks(self) -> bool:
        return self.l1_ratio > 0 or bool(
            np.isfinite(self.lower).any() | np.isfinite(self.upper).any()
        )

    @property
    def admits_zero(self) -> bool:
        return bool(np.max(self.lower) <= 0 <= np.min(self.upper))

    @property
    def label_rule(self) -> LabelRule:
        return LabelRule.REQUIRED if LOSSES[self.loss].classifies else LabelRule.NUMBER

    def as_settings(self) -> dict[str, Any]:
        settings = asdict(self)
        settings["lambda"] = settings.pop("lambda_")
        settings["c"] = self.c if self.lambda_ is None else None
        for name in () if self.hidden else ("hidden", "activation", "squares_probabilities"):
            del settings[name]
        for side in "lower", "upper":
            bound = np.array(settings[side], object)
            bound[np.isinf(settings[side])] = None
            settings[side] = bound.tolist()
        if self.class_weights:
            settings["class_weights"] = {spell(k): v for k, v in self.class_weights.items()}
        return settings
