"""This module gathers the facts about a data set that `inspect` reports."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hpcopt.backends.columns import ids_in_use
from hpcopt.backends.mpi.dataset import MpiDataset
from hpcopt.io.labels import MAX_CLASSES, as_words, is_missing
from hpcopt.matrices.column_index import ColumnIndex
from hpcopt.parallel.ranges import Lookup, Ranges
from hpcopt.parallel.threads import Workers

Array = np.ndarray


@dataclass(frozen=True)
class ColumnSurvey:
    """These are facts about the features that are not zero throughout."""

    in_use: int
    constant: list[int]  # their ids
    unused_numbers: list[int]  # the features of a table's numeric columns that are not in use
    extremes: list[tuple[float, int]]  # the least and the most of their largest sizes, with the ids


@dataclass(frozen=True)
class LabelSurvey:
    """These are the labels' counts, their range if they are numbers, and their order."""

    counts: Counter[str] | None  # None if there are too many different labels to count
    lowest: float
    highest: float
    is_grouped: bool


def survey_columns(data: MpiDataset, workers: Workers) -> ColumnSurvey:
    """Survey the features, each on one rank. A row that lacks a feature counts as 0."""
    comm, ids = workers.comm, ids_in_use(data.blocks, workers.threads)
    index, counts = ColumnIndex(ids), np.zeros(ids.size)
    extremes = np.full((2, ids.size), -np.inf)  # the highest value, and the highest negated value
    for block in data.blocks:
        features = block.sparse()
        places, values = index.find(features.indices).astype(np.intp), features.all_values()
        np.add.at(counts, places, 1.0)
        np.maximum.at(extremes[0], places, values)
        np.maximum.at(extremes[1], places, -values)
    lookup = Lookup(Ranges.of(comm, ids), ids)
    ids, counts = lookup.ranges.ids, lookup.add(counts)
    extremes = np.array([lookup.largest(row) for row in extremes])
    extremes = np.where(counts < data.shape.rows, np.maximum(extremes, 0), extremes)[:, counts > 0]
    ids, sizes = ids[counts > 0], extremes.max(axis=0)

    ends = [sizes.argmin(), sizes.argmax()] if ids.size else []
    found = [
        end
        for theirs in comm.gather([(float(sizes[k]), int(ids[k])) for k in ends])
        for end in theirs
    ]
    n_numbers = len(data.encoding.numbers) if data.encoding else 0
    used_numbers = comm.concatenate(ids[ids <= n_numbers])
    return ColumnSurvey(
        in_use=int(comm.total(ids.size)[0]),
        constant=comm.concatenate(ids[extremes[0] == -extremes[1]]).tolist(),
        unused_numbers=np.setdiff1d(np.arange(1, n_numbers + 1), used_numbers).tolist(),
        extremes=[min(found), max(found, key=lambda end: end[0])] if found else [],
    )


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
