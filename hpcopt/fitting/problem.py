"""What to minimise: the loss, the strength of the penalty, and the rows' targets."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpcopt.data.dataset import Dataset
from hpcopt.data.labels import Label, class_numbers, find_classes, listed
from hpcopt.data.options import LabelRule
from hpcopt.data.rows import Rows
from hpcopt.errors import InputError
from hpcopt.objectives.losses import LOSSES
from hpcopt.parallel.communicator import Communicator


@dataclass(frozen=True)
class Problem:
    """|w|^2 / 2 + c * summed loss or, if `lambda_` is given, lambda_ * |w|^2 / 2 + mean loss."""

    loss: str = "logistic"
    c: float = 1.0
    lambda_: float | None = None

    @property
    def ridge(self) -> float:
        return 1.0 if self.lambda_ is None else self.lambda_

    @property
    def label_rule(self) -> LabelRule:
        return LabelRule.REQUIRED if LOSSES[self.loss].classifies else LabelRule.NUMBER

    def as_settings(self) -> dict[str, object]:
        c = self.c if self.lambda_ is None else None
        return {"loss": self.loss, "c": c, "lambda": self.lambda_}


@dataclass(frozen=True)
class Labelling:
    """Turns rows' labels and weights into the targets and costs of the loss."""

    classes: list[Label] | None
    cost: float

    @staticmethod
    def of(problem: Problem, data: Dataset, comm: Communicator) -> Labelling:
        classes = None
        if LOSSES[problem.loss].classifies:
            classes = find_classes((block.labels for block in data.blocks), comm, data.name)
            _require_two(classes, data.name)
        own = sum(len(b) if b.weights is None else b.weights.sum() for b in data.blocks)
        (weight,) = comm.total(own)
        if weight == 0:
            raise InputError(f"{data.name}: every row has weight 0.")
        return Labelling(classes, problem.c if problem.lambda_ is None else 1 / weight)

    def __call__(self, block: Rows) -> tuple[np.ndarray, np.ndarray]:
        costs = self.cost * (np.ones(len(block)) if block.weights is None else block.weights)
        if self.classes is None:
            return block.labels, costs
        return 2.0 * class_numbers(block.labels, self.classes) - 1, costs


def _require_two(classes: list[Label], source: str) -> None:
    if len(classes) == 1:
        raise InputError(
            f"{source}: has only one class ({listed(classes)}). A classifier needs rows of two."
        )
    if len(classes) > 2:
        raise InputError(
            f"{source}: has {len(classes):,} classes ({listed(classes)}), and this loss takes two. "
            "For regression, use --loss squared."
        )
