"""A delivery carries categories to other ranks, and their answers back."""

from __future__ import annotations

import numpy as np

from hpcopt.io.words import kernels
from hpcopt.io.words.texts import Texts
from hpcopt.parallel.communicator import Communicator

Array = np.ndarray


class Delivery:
    """A delivery sends each pair of a text and a column to a rank. It holds those that arrive."""

    def __init__(self, comm: Communicator, texts: Texts, columns: Array, ranks: Array) -> None:
        self._comm, self._order = comm, np.argsort(ranks, kind="stable")
        self._pattern = comm.pattern(np.bincount(ranks, minlength=comm.size))
        ordered = texts.take(self._order)
        of_bytes = comm.pattern(np.bincount(ranks, texts.lengths, comm.size))
        data = comm.exchange(of_bytes, ordered.data[: ordered.offsets[-1]])
        self.texts = Texts(data, np.append(0, np.cumsum(self.along(texts.lengths))))
        self.columns = self.along(columns.astype(np.int32, copy=False))

    @staticmethod
    def to_keepers(comm: Communicator, texts: Texts, columns: Array) -> Delivery:
        """Send each pair to the rank that its hash names, where equal pairs meet."""
        keepers = np.empty(len(texts), np.int64)
        kernels.keepers(texts.data, texts.offsets, columns, comm.size, keepers)
        return Delivery(comm, texts, columns, keepers)

    def along(self, values: Array) -> Array:
        """Send a value with each pair, and return those of the pairs that have arrived."""
        return self._comm.exchange(self._pattern, values[self._order])

    def answer(self, values: Array) -> Array:
        """Answer each pair that has arrived, and return the answers to those that were sent."""
        answers = np.empty(self._order.size, values.dtype)
        answers[self._order] = self._comm.exchange(self._pattern.reversed(), values)
        return answers
