"""The ranks sort and number the ids of users or items together, and none of them sees all."""

from __future__ import annotations

import bisect
from collections import Counter
from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from hpcopt.io.ratings.pairs import Ids
from hpcopt.parallel.communicator import Communicator

Array = np.ndarray
_SAMPLES = 32  # from each rank


class Numbering(NamedTuple):
    """This is what one rank knows of one side's ids."""

    own: Ids  # its run of the sorted ids
    cuts: Array  # where each rank's run begins
    places: dict[str, int]  # of the ids in the ratings that it has read


def number_ids(counts: Counter[str], comm: Communicator, id_cost: int = 0) -> Numbering:
    """Sort the ids that the ranks have counted, and cut them into runs of about equal work.

    An id's work is its count plus `id_cost`.
    """
    are_words = comm.any(Ids(list(counts)).array.dtype == object)
    key: Callable[[str], Any] = str if are_words else int
    ordered = sorted(counts, key=key)
    parts = _by_range(ordered, key, comm)

    # Each rank sorts one range, and tells the others the places of their ids in it.
    arrived = comm.deal_objects([{text: counts[text] for text in part} for part in parts])
    totals: Counter[str] = Counter()
    for theirs in arrived:
        totals.update(theirs)
    texts = sorted(totals, key=key)
    work = np.cumsum([totals[text] + id_cost for text in texts], dtype=np.int64)
    sizes, works = comm.each(len(texts), int(work[-1]) if texts else 0)
    start = int(sizes[: comm.rank].sum())
    place_of = {text: start + row for row, text in enumerate(texts)}
    answers = comm.deal(
        [np.array([place_of[text] for text in theirs], np.int32) for theirs in arrived]
    )

    targets = works.sum() * np.arange(comm.size + 1) / comm.size
    cuts = comm.sum(np.searchsorted(work + works[: comm.rank].sum(), targets)) + (targets > 0)
    cuts[-1] = sizes.sum()
    ends = np.clip(cuts - start, 0, len(texts)).tolist()
    runs = comm.deal_objects([texts[first:last] for first, last in pairwise(ends)])
    places = dict(zip(ordered, np.concatenate(answers).tolist(), strict=True))
    return Numbering(Ids([text for run in runs for text in run]), cuts, places)


def _by_range(ordered: list[str], key: Callable[[str], Any], comm: Communicator) -> list[list[str]]:
    """Cut a rank's sorted ids at bounds that all ranks share, into a part for each."""
    step = max(1, len(ordered) // _SAMPLES)
    samples = comm.in_rank_order(ordered[step * comm.rank // comm.size :: step])
    sample = sorted(key(text) for theirs in samples for text in theirs)
    bounds = [sample[k * len(sample) // comm.size] for k in range(1, comm.size)] if sample else []
    cuts = [bisect.bisect_left(ordered, bound, key=key) for bound in comm.broadcast(bounds)]
    cuts += [len(ordered)] * (comm.size - len(cuts))
    return [ordered[first:last] for first, last in pairwise([0, *cuts])]
