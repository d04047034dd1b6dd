"""A supervised problem says what to minimise, in terms that linear models and networks share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

from hpcopt.io.labels import Label, spell
from hpcopt.io.options import LabelRule


@dataclass(frozen=True)
class SupervisedProblem(ABC):
    """A problem is penalty + c * summed loss or, given `lambda_`, lambda_ * penalty + mean loss."""

    loss: str = "logistic"
    c: float = 1.0
    lambda_: float | None = None
    class_weights: Mapping[Label, float] | None = None
    balanced: bool = False  # whether every class gets the same total weight
    standardize: bool = False

    @property
    @abstractmethod
    def classifies(self) -> bool:
        """Return whether the labels are classes, and not quantities."""

    @abstractmethod
    def outputs_for(self, n_classes: int) -> int:
        """Return how many scores a row has, with this many classes."""

    @property
    @abstractmethod
    def joins_classes(self) -> bool:
        """Return whether several classes share a softmax, or each is scored against the rest."""

    @property
    def penalty(self) -> float:
        """Return the factor on the penalty."""
        return 1.0 if self.lambda_ is None else self.lambda_

    @property
    def usual_metric(self) -> str:
        """Return the held-out metric by which models are chosen, unless the user names one."""
        return "accuracy" if self.classifies else "rmse"

    @property
    def label_rule(self) -> LabelRule:
        return LabelRule.REQUIRED if self.classifies else LabelRule.NUMBER

    def as_settings(self) -> dict[str, Any]:
        """Return the problem as JSON's values, as models and checkpoints record it."""
        settings = asdict(self)
        settings["lambda"] = settings.pop("lambda_")
        settings["c"] = self.c if self.lambda_ is None else None
        if self.class_weights:
            settings["class_weights"] = {spell(k): v for k, v in self.class_weights.items()}
        return settings
