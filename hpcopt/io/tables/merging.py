"""This module makes one encoding of those that the ranks have learned, each from its own rows.

Categories are numbered in the order in which they first appear in the whole table, so that no
result depends on the number of ranks.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hpcopt.io.rows import Rows
from hpcopt.io.tables import kernels
from hpcopt.io.tables.encoding import Encoding, require_few_categories
from hpcopt.io.tables.sharded import ShardedEncoding
from hpcopt.io.words.delivery import Delivery
from hpcopt.io.words.vocabulary import Vocabulary
from hpcopt.matrices.sparse import Sparse
from hpcopt.parallel.communicator import Communicator
from hpcopt.parallel.shares import Share, is_wide

Array = np.ndarray
_NEVER = np.iinfo(np.int64).max


class Progress(NamedTuple):
    """This is how much one rank had learned at the end of a round."""

    categories: int
    labels: int

    @staticmethod
    def of(encoding: Encoding) -> Progress:
        return Progress(len(encoding.values), len(encoding.labels))


class Renumbering(NamedTuple):
    """This takes rows from the encoding that one rank had at the time to the final one."""

    encoding: Encoding | None = None
    new_ids: Array | None = None  # for each of the rank's own; None if they have not changed

    def indices(self, offsets: Array, indices: Array) -> Array:
        """Return new CSR indices for the same values.

        Rows are sorted again only if all categories have the value 1, which words do not.
        """
        assert self.encoding and self.new_ids is not None
        if self.encoding.derived:
            return self.new_ids[indices]
        out = np.empty(indices.size, np.uint32)
        kernels.renumber(offsets, indices, self.new_ids, out)
        return out

    def applied_to(self, block: Rows) -> Rows:
        if self.encoding is None:
            return block
        features, labels = block.features, block.labels
        if self.new_ids is not None and isinstance(features, Sparse):
            indices = self.indices(features.offsets, features.indices)
            features = Sparse.checked(features.offsets, indices, features.values)
        if labels.dtype == object:
            spellings = {word: self.encoding.spelling(word) for word in set(labels)}
            if any(word != spelling for word, spelling in spellings.items()):
                labels = np.array([spellings[word] for word in labels], object)
        return replace(block, features=features, ids=self.encoding.ids, labels=labels)


def merge_in_order(encodings: Sequence[Encoding], source: str) -> Encoding:
    """Return the encoding of a table, given those of its consecutive parts."""
    merged = replace(encodings[0], values=Vocabulary.of(), labels=[])
    for encoding in encodings:
        merged.learn_categories(encoding.values.texts, encoding.values.columns, source)
        merged.learn_labels(encoding.labels, source)
    return merged


def merge_on_ranks(
    own: Encoding, rounds: Sequence[Progress], source: str, comm: Communicator
) -> Renumbering:
    """Return the encoding of the whole table, sharded if it is wide, with this rank's way to it."""
    if comm.size == 1:
        return Renumbering(own)
    merged = replace(own, labels=[])
    positions = _positions([progress.labels for progress in rounds], comm.rank, comm.size)
    shares = comm.gather(list(zip(positions.tolist(), own.labels, strict=True)))
    merged.learn_labels(
        (label for _, label in sorted(p for share in shares for p in share)), source
    )
    numbers, total = np.empty(0, np.int64), 0
    if own.is_one_hot:
        counts = [progress.categories for progress in rounds]
        numbers, is_first, total = _numbered(own.values, counts, comm)
        require_few_categories(total, source)
        merged.values = _own_run(
            own.values.take(np.flatnonzero(is_first)), numbers[is_first], total, comm
        )
    merged = ShardedEncoding.of(merged, Share.of(comm).run(total).start, total).on(comm)
    merged = merged if is_wide(len(merged.ids)) else merged.whole()
    first = 1 + len(own.numbers)
    if np.array_equal(numbers, np.arange(numbers.size)):
        return Renumbering(merged)
    return Renumbering(merged, np.append(np.arange(first), first + numbers).astype(np.uint32))


def _positions(counts: Sequence[int], rank: int, ranks: int) -> Array:
    """Return a key for each thing that a rank has learned, which sorts as the table's rows do.

    `counts` says how many it had at the end of each round.
    """
    rounds = np.repeat(np.arange(len(counts)), np.diff([0, *counts]))
    return (rounds * ranks + rank) << 32 | np.arange(rounds.size)


def _numbered(
    own: Vocabulary, counts: Sequence[int], comm: Communicator
) -> tuple[Array, Array, int]:
    """Return this rank's categories' numbers in the whole, which it met first, and the total."""
    sent = Delivery.to_keepers(comm, own.texts, own.columns)
    places = Vocabulary.of().add(sent.texts, sent.columns)

    def least_of_all_ranks(values: Array) -> Array:
        least = np.full(places.size, _NEVER)
        np.minimum.at(least, places, sent.along(values))
        return sent.answer(least[places])

    positions = _positions(counts, comm.rank, comm.size)
    is_first = least_of_all_ranks(positions) == positions
    turns = positions[is_first] >> 32  # A turn is one rank's part of a round.
    own_news = np.bincount(turns, minlength=len(counts) * comm.size)
    others_before = np.cumsum(comm.sum(own_news.copy()) - own_news)
    numbers = np.full(len(own), _NEVER)
    numbers[is_first] = others_before[turns] + np.arange(turns.size)
    return least_of_all_ranks(numbers), is_first, int(others_before[-1]) + turns.size


def _own_run(some: Vocabulary, numbers: Array, total: int, comm: Communicator) -> Vocabulary:
    """Return this rank's share of all categories, each of which one rank gives with its number."""
    stops = [Share(rank, comm.size).run(total).stop for rank in range(comm.size)]
    sent = Delivery(comm, some.texts, some.columns, np.searchsorted(stops, numbers, "right"))
    arrived = Vocabulary(sent.texts.data, sent.texts.offsets, sent.columns)
    return arrived.take(np.argsort(sent.along(numbers)))
