"""This module makes one encoding of those that the ranks have learned, each from its own rows.

Categories are numbered in the order in which they first appear in the whole table, so that no
result depends on the number of ranks.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hpcopt.errors import InputError
from hpcopt.io.rows import Rows
from hpcopt.io.tables import kernels
from hpcopt.io.tables.encoding import Encoding
from hpcopt.io.words.vocabulary import Vocabulary
from hpcopt.matrices.sparse import Sparse
from hpcopt.parallel.communicator import Communicator

Array = np.ndarray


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
    """Return the encoding of the whole table on every rank, with this rank's way to it."""
    if comm.size == 1:
        return Renumbering(own)
    merged = replace(own, labels=[])
    positions = _positions([progress.labels for progress in rounds], comm.rank, comm.size)
    shares = comm.gather(list(zip(positions.tolist(), own.labels, strict=True)))
    merged.learn_labels(
        (label for _, label in sorted(p for share in shares for p in share)), source
    )
    if not own.is_one_hot:
        return Renumbering(merged)

    counts = [progress.categories for progress in rounds]
    with comm.together():
        numbers, order = _join_on_root(merged, counts, source, comm)
    if order is not None:
        merged.values = merged.values.take(order)
    merged.values, order = comm.broadcast((merged.values, order))
    if order is not None:
        numbers = np.argsort(order)[numbers]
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


def _join_on_root(
    merged: Encoding, counts: Sequence[int], source: str, comm: Communicator
) -> tuple[Array, Array | None]:
    """Add the other ranks' categories to the root's, one rank at a time to bound its memory.

    Return the numbers that this rank's categories have there. The root also gets the order in
    which they first appear, unless they are in it. Every message is sent even after a fault.
    """
    numbers = np.arange(len(merged.values))
    if not comm.is_root:
        list(comm.in_rank_order((merged.values, counts)))
        comm.receive(numbers, 0)
        return numbers, None
    firsts, failure = _positions(counts, 0, comm.size), None
    for rank, (values, their_counts) in enumerate(comm.in_rank_order((merged.values, counts))):
        if rank == 0:
            continue
        theirs = np.zeros(len(values), np.int64)
        try:
            if failure is None:
                ids = merged.learn_categories(values.texts, values.columns, source)
                theirs[:] = ids - (1 + len(merged.numbers))
                unseen = np.full(len(merged.values) - firsts.size, np.iinfo(np.int64).max)
                firsts = np.append(firsts, unseen)
                positions = _positions(their_counts, rank, comm.size)
                firsts[theirs] = np.minimum(firsts[theirs], positions)
        except InputError as error:
            failure = error
        comm.send(theirs, rank)
    if failure:
        raise failure
    return numbers, None if (np.diff(firsts) > 0).all() else np.argsort(firsts)
