"""Turning rows' labels and weights into the targets and costs of the loss."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from hpcopt.backends.interface import Dataset
from hpcopt.errors import InputError
from hpcopt.io.labels import Label, class_numbers, find_classes, labels_seen, listed, spell
from hpcopt.io.rows import Rows
from hpcopt.io.shape import Shape
from hpcopt.supervised.problem import SupervisedProblem

Array = np.ndarray


@dataclass(frozen=True, eq=False)
class LabelMap:
    """A row has some outputs in each fold. There are folds if the rows' weights have columns."""

    classes: list[Label] | None
    cost: float | Array  # for each fold and output, or for all
    outputs: int = 1
    folds: int = 1
    is_softmax: bool = False
    class_weights: Array | None = None  # for each class and fold

    @staticmethod
    def of(problem: SupervisedProblem, data: Dataset) -> LabelMap:
        classes, class_weights = None, None
        outputs, folds = map(max, zip(*data.gather(_widths), strict=True))
        if problem.classifies:
            classes = classes_of(data)
            outputs = problem.outputs_for(len(classes))
        totals = class_totals(data, classes, folds)
        if classes and (problem.balanced or problem.class_weights):
            class_weights = _class_weights(problem, classes, totals, data.name)
            totals = totals * class_weights
        _require_weight(totals, data.name, folds > 1)
        cost = problem.c if problem.lambda_ is None else 1 / totals.sum(axis=0)[:, None]
        is_softmax = outputs > 1 and problem.joins_classes
        return LabelMap(classes, cost, outputs, folds, is_softmax, class_weights)

    def identity(self, shape: Shape) -> dict[str, Any]:
        """Return the facts about the data that a resumed run must match."""
        size = {"rows": shape.rows, "features": shape.features, "nonzeros": shape.nonzeros}
        return size | {"labels": self.classes}

    @property
    def n_outputs(self) -> int:
        return self.folds * self.outputs

    def __call__(self, block: Rows) -> tuple[Array, Array]:
        rows = len(block)
        costs: Array = block.all_weights().reshape(rows, self.folds, 1) * self.cost
        if self.classes is None:
            targets: Array = block.labels.reshape(rows, 1, self.outputs)
        else:
            numbers = class_numbers(block.labels, self.classes)
            own = numbers[:, None, None] == np.arange(len(self.classes))[-self.outputs :]
            targets = 1.0 * own if self.is_softmax else 2.0 * own - 1
            if self.class_weights is not None:
                weights = self.class_weights[numbers][:, :, None]
                # Against the rest, only the class itself is weighted, as in LIBLINEAR.
                is_ovr = self.outputs > 1 and not self.is_softmax
                costs = costs * (np.where(own, weights, 1.0) if is_ovr else weights)
        shape = rows, self.folds, self.outputs
        targets, costs = (
            np.broadcast_to(a, shape).reshape(rows, self.n_outputs) for a in (targets, costs)
        )
        return targets, costs


def classes_of(data: Dataset) -> list[Label]:
    classes = find_classes(data.gather(labels_seen), data.name)
    if len(classes) == 1:
        raise InputError(
            f"{data.name}: has only one class ({listed(classes)}). A classifier needs rows of two."
        )
    if len(classes) > 2 and any(not isinstance(x, str) and x != int(x) for x in classes):
        raise InputError(
            f"{data.name}: has {len(classes):,} labels ({listed(classes)}), which look like "
            "measurements, not classes. For regression, use --loss squared."
        )
    return classes


def class_totals(data: Dataset, classes: list[Label] | None, folds: int) -> Array:
    """The rows' weight in each class and fold."""
    return data.sum(partial(_class_totals, classes, folds))


def _widths(blocks: list[Rows]) -> tuple[int, int]:
    """How many labels and how many weights a row has."""
    labels = [block.labels for block in blocks]
    weights = [block.weights for block in blocks if block.weights is not None]
    outputs, folds = (
        max([1, *(a.shape[1] for a in some if a.ndim > 1)]) for some in (labels, weights)
    )
    return outputs, folds


def _class_totals(classes: list[Label] | None, folds: int, blocks: list[Rows]) -> Array:
    totals = np.zeros((len(classes or [0]), folds))
    for block in blocks:
        numbers = class_numbers(block.labels, classes) if classes else np.zeros(len(block), int)
        for fold, weights in enumerate(block.all_weights().reshape(len(block), folds).T):
            totals[:, fold] += np.bincount(numbers, weights, len(totals))
    return totals


def _class_weights(
    problem: SupervisedProblem, classes: list[Label], totals: Array, source: str
) -> Array:
    weights = np.ones_like(totals)
    if problem.balanced:
        np.divide(totals.mean(axis=0), totals, out=weights, where=totals > 0)
    places = {spell(label): place for place, label in enumerate(classes)}
    for label, weight in (problem.class_weights or {}).items():
        if spell(label) not in places:
            raise InputError(
                f"{source}: has no class {spell(label)} to weight. It has {listed(classes)}."
            )
        weights[places[spell(label)]] *= weight
    return weights


def _require_weight(totals: Array, source: str, has_folds: bool) -> None:
    where = " outside one of the folds" * has_folds
    if (weighted := np.count_nonzero(totals, axis=0).min()) == 0:
        raise InputError(f"{source}: every row{where} has a weight of zero.")
    if weighted == 1 < len(totals):
        raise InputError(f"{source}: only one class has any weight{where}. A classifier needs two.")
