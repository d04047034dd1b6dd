"""A label map turns the rows' labels and weights into the targets and costs of the loss."""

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
_FEW_CLASSES = 20
_EVEN_CLASSES = 5  # times the rarest class's rows, that the commonest may have


@dataclass(frozen=True, eq=False)
class LabelMap:
    """A label map gives each row a target and a cost for each output of each fold.

    Cross-validation solves its folds side by side: there are several if the rows' weights have a
    column for each.
    """

    classes: list[Label] | None  # None for regression
    cost: float | Array  # for each fold and output, or for all
    outputs: int = 1  # in each fold
    folds: int = 1
    is_softmax: bool = False
    class_weights: Array | None = None  # for each class and fold

    @staticmethod
    def of(problem: SupervisedProblem, data: Dataset) -> LabelMap:
        """Find the classes and their weights in the data, and refuse data that cannot be fitted."""
        widths = data.gather(_widths)
        outputs = max(labels for labels, _ in widths)
        folds = max(weights for _, weights in widths)
        classes = None
        if problem.classifies:
            classes = classes_of(data)
            outputs = problem.outputs_for(len(classes))
        totals = class_totals(data, classes, folds)
        class_weights = None
        if classes and (problem.balanced or problem.class_weights):
            class_weights = _class_weights(problem, classes, totals, data.name)
            totals = totals * class_weights
        _require_weight(totals, data.name, has_folds=folds > 1)
        cost = problem.c if problem.lambda_ is None else 1 / totals.sum(axis=0)[:, None]
        return LabelMap(
            classes=classes,
            cost=cost,
            outputs=outputs,
            folds=folds,
            is_softmax=outputs > 1 and problem.joins_classes,
            class_weights=class_weights,
        )

    def identity(self, shape: Shape) -> dict[str, Any]:
        """Return the facts about the data that a resumed run must match."""
        size = {"rows": shape.rows, "features": shape.features, "nonzeros": shape.nonzeros}
        return size | {"labels": self.classes}

    @property
    def n_outputs(self) -> int:
        return self.folds * self.outputs

    def __call__(self, block: Rows) -> tuple[Array, Array]:
        """Return the block's targets and costs, each with `n_outputs` columns.

        A class's target is 1 or 0 under a softmax, and otherwise 1 or -1.
        """
        rows = len(block)
        costs: Array = block.all_weights().reshape(rows, self.folds, 1) * self.cost
        if self.classes is None:
            targets: Array = block.labels.reshape(rows, 1, self.outputs)
        else:
            numbers = class_numbers(block.labels, self.classes)
            # Each output scores one class. A single output scores the last of two.
            scored = np.arange(len(self.classes))[-self.outputs :]
            is_own = numbers[:, None, None] == scored
            targets = 1.0 * is_own if self.is_softmax else 2.0 * is_own - 1
            if self.class_weights is not None:
                weights = self.class_weights[numbers][:, :, None]
                # Against the rest, only the class itself is weighted, as in LIBLINEAR.
                is_ovr = self.outputs > 1 and not self.is_softmax
                costs = costs * (np.where(is_own, weights, 1.0) if is_ovr else weights)
        shape = rows, self.folds, self.outputs
        targets = np.broadcast_to(targets, shape).reshape(rows, self.n_outputs)
        costs = np.broadcast_to(costs, shape).reshape(rows, self.n_outputs)
        return targets, costs


def classes_of(data: Dataset) -> list[Label]:
    """Return the data's classes, or refuse labels that a classifier cannot learn."""
    classes = find_classes(data.gather(labels_seen), data.name)
    if len(classes) == 1:
        raise InputError(
            f"{data.name}: has only one class ({listed(classes)}). A classifier needs rows of two."
        )
    if len(classes) > 2 and any(not isinstance(x, str) and x != int(x) for x in classes):
        raise InputError(
            f"{data.name}: has {len(classes):,} labels ({listed(classes)}), which look like "
            "measurements, not classes. For regression, use --loss squared or --prepare."
        )
    return classes


def looks_like_a_quantity(data: Dataset) -> bool:
    """Return whether the labels are fractions, or many whole numbers that are no even classes."""
    seen = set().union(*data.gather(labels_seen))
    if len(seen) <= 2 or any(isinstance(label, str) for label in seen):
        return False
    numbers = sorted(map(float, seen))
    if any(number != int(number) for number in numbers):
        return True
    if len(numbers) <= _FEW_CLASSES:
        return False
    if numbers[0] not in (0, 1) or numbers[-1] - numbers[0] >= len(numbers):
        return True
    totals = class_totals(data, [*numbers], 1)
    return bool(totals.max() > _EVEN_CLASSES * totals.min() or totals.mean() < _EVEN_CLASSES)


def class_totals(data: Dataset, classes: list[Label] | None, folds: int) -> Array:
    """Return the rows' total weight in each class and fold. Regression has one class."""
    return data.sum(partial(_class_totals, classes, folds))


def _widths(blocks: list[Rows]) -> tuple[int, int]:
    """Return how many labels and how many weights a row has."""
    labels = weights = 1
    for block in blocks:
        if block.labels.ndim > 1:
            labels = max(labels, block.labels.shape[1])
        if block.weights is not None and block.weights.ndim > 1:
            weights = max(weights, block.weights.shape[1])
    return labels, weights


def _class_totals(classes: list[Label] | None, folds: int, blocks: list[Rows]) -> Array:
    """Return one share's part of `class_totals`."""
    totals = np.zeros((len(classes) if classes else 1, folds))
    for block in blocks:
        numbers = class_numbers(block.labels, classes) if classes else None
        for fold, weights in enumerate(block.all_weights().reshape(len(block), folds).T):
            own = weights.sum() if numbers is None else np.bincount(numbers, weights, len(totals))
            totals[:, fold] += own
    return totals


def _class_weights(
    problem: SupervisedProblem, classes: list[Label], totals: Array, source: str
) -> Array:
    """Return each class's weight in each fold: balanced if asked, then times the user's factors."""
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
    """Refuse weights that leave any fold without rows, or a classifier with only one class."""
    where = " outside one of the folds" if has_folds else ""
    weighted_classes = np.count_nonzero(totals, axis=0).min()
    if weighted_classes == 0:
        raise InputError(f"{source}: every row{where} has a weight of zero.")
    if weighted_classes == 1 and len(totals) > 1:
        raise InputError(f"{source}: only one class has any weight{where}. A classifier needs two.")
