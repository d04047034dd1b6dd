"""This module gathers the facts about a data set that `inspect` reports."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hpcopt.backends.mpi.dataset import MpiDataset
from hpcopt.io.labels import MAX_CLASSES, as_words, is_missing
from hpcopt.matrices.column_index import ColumnIndex
from hpcopt.parallel.threads import Workers

Array = np.ndarray


@dataclass(frozen=True)
class ColumnSurvey:
    """These are the extreme values of each feature that is not zero throughout."""

    ids: Array
    lowest: Array
    highest: Array

    @property
    def scales(self) -> Array:
        return np.maximum(self.highest, -self.lowest)


@dataclass(frozen=True)
class LabelSurvey:
    """These are the labels' counts, their range if they are numbers, and their order."""

    counts: Counter[str] | None  # None if there are too many different labels to count
    lowest: float
    highest: float
    is_grouped: bool


def survey_columns(data: MpiDataset, workers: Workers) -> ColumnSurvey:
    """Return each feature's extremes over all ranks. A row that lacks the feature counts as 0."""
    ids = data.ids_in_use()
    index, counts = ColumnIndex(ids), np.zeros(ids.size)
    extremes = np.full((2, ids.size), -np.inf)  # the highest value, and the highest negated value
    for block in data.blocks:
        features = block.sparse()
        places, values = index.find(features.indices).astype(np.intp), features.all_values()
        np.add.at(counts, places, 1.0)
        np.maximum.at(extremes[0], places, values)
        np.maximum.at(extremes[1], places, -values)
    workers.comm.sum(counts)
    workers.comm.max(extremes)
    extremes = np.where(counts < data.shape.rows, np.maximum(extremes, 0), extremes)
    used = counts > 0
    return ColumnSurvey(ids[used], -extremes[1, used], extremes[0, used])


def survey_labels(data: MpiDataset, workers: Workers) -> LabelSurvey:
    """Survey all ranks' labels. They are grouped if they change far more rarely than by chance."""
    counts: Counter[str] = Counter()
    lowest, highest, changes = np.inf, -np.inf, 0
    ends = []  # each block's first row, first label and last label
    for start, block in zip(data.starts, data.blocks, strict=True):
        labels = block.labels[~is_missing(block.labels)]
        if labels.size:
            if len(counts) <= MAX_CLASSES:
                counts.update(as_words(labels))
            if labels.dtype != object:
                lowest, highest = min(lowest, labels.min()), max(highest, labels.max())
            changes += int(np.count_nonzero(labels[1:] != labels[:-1]))
            first, last = as_words(labels[[0, -1]])
            ends.append((start, first, last))

    comm = workers.comm
    counts = sum(comm.gather(counts), Counter())
    ends = sorted(end for their_ends in comm.gather(ends) for end in their_ends)
    changes = sum(comm.gather(changes))
    changes += sum(last != first for (_, _, last), (_, first, _) in pairwise(ends))
    rows = counts.total()
    by_chance = (rows - sum(count * count for count in counts.values()) / rows) if rows else 0
    return LabelSurvey(
        counts=counts if len(counts) <= MAX_CLASSES else None,
        lowest=float(min(comm.gather(lowest))),
        highest=float(max(comm.gather(highest))),
        is_grouped=changes < by_chance / 4,
    )
