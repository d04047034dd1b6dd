"""These stratified folds for cross-validation do not depend on how the rows are partitioned."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from hpcopt.backends.interface import Dataset
from hpcopt.errors import InputError
from hpcopt.io.labels import Label, class_numbers
from hpcopt.io.rows import Rows
from hpcopt.io.sampling import scrambled

Array = np.ndarray


class Folds(NamedTuple):
    """The rows are lined up by class, and each run of `n_folds` rows goes round all the folds.

    A run starts at a random fold.
    """

    n_folds: int
    classes: list[Label] | None
    seed: int
    firsts: dict[int, Array]  # by a block's first row: where its rows of each class join the line

    @staticmethod
    def of(data: Dataset, classes: list[Label] | None, n_folds: int, seed: int) -> Folds:
        if n_folds > data.shape.rows:
            raise InputError(
                f"{data.name}: has {data.shape.rows:,} rows, too few for {n_folds} folds."
            )
        reports = data.workers.comm.gather(data.collect(partial(_class_sizes, classes)))
        sizes = {start: found for report in reports for start, found in report if found.any()}
        starts = sorted(sizes)
        by_class_and_block = np.array([sizes[start] for start in starts]).T
        ends = np.cumsum(by_class_and_block).reshape(by_class_and_block.shape)
        firsts = dict(zip(starts, (ends - by_class_and_block).T, strict=True))
        return Folds(n_folds, classes, seed, firsts)

    def of_rows(self, block: Rows, first_row: int) -> Array:
        """Return the fold of each of a block's rows."""
        if not len(block):
            return np.empty(0, np.int64)
        numbers, (_, sizes) = _numbers(self.classes, block), _class_sizes(self.classes, block, 0)
        order = np.argsort(numbers, kind="stable")
        shifts = self.firsts[first_row] - (np.cumsum(sizes) - sizes)
        places = np.empty(len(block), np.int64)
        places[order] = np.arange(len(block)) + shifts[numbers[order]]
        return (places + scrambled(places // self.n_folds, self.seed)) % self.n_folds

    def with_training_weights(self, block: Rows, first_row: int) -> Rows:
        """Give the rows a weight for each fold, which is zero in the fold that holds them out."""
        is_trained_on = self.of_rows(block, first_row)[:, None] != np.arange(self.n_folds)
        return replace(block, weights=block.all_weights()[:, None] * is_trained_on)


def _numbers(classes: list[Label] | None, block: Rows) -> Array:
    """Return each row's class. A regression has only one."""
    return class_numbers(block.labels, classes) if classes else np.zeros(len(block), np.intp)


def _class_sizes(classes: list[Label] | None, block: Rows, first_row: int) -> tuple[int, Array]:
    return first_row, np.bincount(_numbers(classes, block), minlength=len(classes or [0]))
