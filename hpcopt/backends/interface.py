"""A back end loads data and sums tasks. This is all that the rest of hpcopt knows of one.

Data moves one way: `Backend.load` gives a `Dataset` of rows as the readers made them,
`Dataset.pack` lays them out for the kernels, and `Packed.partitions` sums tasks over them.
Every method is collective over the ranks, and every function passed in must be picklable.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, ClassVar, NamedTuple, Protocol, TypeVar

import numpy as np

from hpcopt.backends.columns import Columns
from hpcopt.backends.partitions import Partitions
from hpcopt.backends.ratings import Ratings
from hpcopt.backends.row_values import RowValues
from hpcopt.io.options import ReadOptions
from hpcopt.io.ratings.pairs import Pairs
from hpcopt.io.rows import Rows
from hpcopt.io.shape import Shape
from hpcopt.io.tables.encoding import Encoding
from hpcopt.parallel.space import Sharding, Space
from hpcopt.parallel.threads import Workers

Array = np.ndarray
T = TypeVar("T")


class KnownFeatures(NamedTuple):
    """These are the features of a model or of earlier data, which new data must be given too."""

    origin: str  # the file that fixed them, for messages
    encoding: Encoding | None  # None if the features are numbered


class Backend(Protocol):
    """A back end holds data sets, on the ranks themselves or in other processes."""

    name: ClassVar[str]
    worker: ClassVar[str]  # what it calls a process that works on a share of the data
    # Whether the data stays with the process that runs the solver. Only then can a solver keep
    # state for each row, and only then does a launcher start the job's processes.
    is_resident: ClassVar[bool]
    workers: Workers  # that run the solver

    @classmethod
    def check(cls, master: str | None, partitions: int | None) -> None:
        """Refuse options that do not apply, without starting anything."""

    @classmethod
    def launch(cls, count: int, master: str | None) -> Launch:
        """Return how to run a command in a new process, with `count` workers of this kind."""

    @classmethod
    def start(
        cls, workers: Workers, master: str | None, partitions: int | None
    ) -> AbstractContextManager[Backend]:
        """Start the back end, and stop it when the context ends."""

    @property
    def resources(self) -> Resources:
        """Describe what works on the data, for the summary."""

    def require_memory(
        self, sources: Sequence[str], options: ReadOptions, stated: float | None
    ) -> None:
        """Refuse data that cannot fit. `stated` is the user's word on each host's bytes."""

    def require_memory_for_classes(self, data: Dataset, classes: int, stated: float | None) -> None:
        """Refuse classes that are too many for a score of each in every row."""

    def require_memory_for_solve(self, source: str, stated: float | None, more: float) -> float:
        """Refuse a solve that needs `more` bytes here than fit. Return the largest rank's need."""

    def load(self, source: str, options: ReadOptions, like: KnownFeatures | None = None) -> Dataset:
        """Read a file, a folder or a pattern of files."""

    def load_ratings(
        self, source: str, options: ReadOptions, adds_up: bool, holdout: float | None
    ) -> tuple[Ratings, list[Pairs]]:
        """Read ratings, and return them with this process's part of the held-out share.

        A repeated pair gets the mean of its ratings or, if `adds_up`, their sum.
        """


class Launch(NamedTuple):
    """These words put a command on a back end: some go before it, and some are its options."""

    launcher: list[str]
    options: list[str]


class Resources(NamedTuple):
    """These are the processes and threads that work on the data."""

    ranks: int
    threads: int  # in each
    description: str


class Dataset(Protocol):
    """A data set is blocks of rows, which the back end holds in shares."""

    name: str
    is_resident: ClassVar[bool]  # as its back end is
    shape: Shape  # of the whole
    encoding: Encoding | None
    workers: Workers

    def gather(self, function: Callable[[list[Rows]], T]) -> list[T]:
        """Return the small result of `function` on every share's blocks, on every rank."""

    def sum(self, function: Callable[[list[Rows]], Array]) -> Array:
        """Return the sum of `function` over all shares' blocks, on every rank."""

    def collect(self, function: Callable[[Rows, int], T]) -> list[T]:
        """Return `function(block, number of its first row)` for this rank's blocks.

        Each block belongs to exactly one rank. On Spark that is the driver, so keep them small.
        """

    def row_values(self, function: Callable[[Rows, int], T]) -> RowValues[T]:
        """Return `function(block, number of its first row)` for each block, where the block is."""

    def own_blocks(self) -> list[Rows]:
        """Return the blocks that are in this process, which has none unless they are resident."""

    def ids_in_use(self) -> Array:
        """Return the ids of the features that occur in any row, in ascending order."""

    def changed(self, change: Callable[[Rows, int], Rows]) -> Dataset:
        """Move the rows into a new data set, through `change(block, number of its first row)`."""

    def reencoded(self, change: Callable[[Rows], Rows], encoding: Encoding) -> Dataset:
        """Move the rows into a data set with other entries, which `encoding` describes."""

    def copy(self) -> Dataset:
        """Return a data set with the same rows, whose use leaves this one as it is."""

    def hold_out(self, share: float, seed: int) -> tuple[Dataset, Dataset]:
        """Move the rows into two data sets, with about `share` of them in the second."""

    def pack(self, packing: Packing, may_shard: bool) -> Packed:
        """Move the rows into partitions. With `may_shard`, each may have only its own columns."""


class Packing(Protocol):
    """A packing says how a model family wants its rows laid out."""

    @property
    def n_outputs(self) -> int:
        """Return how many products each entry takes part in, which measures a pass's work."""

    @property
    def may_reorder(self) -> bool:
        """Return whether the columns may lie in another order than that of their ids."""

    def ids(self, in_use: Array) -> Array:
        """Return the features that get a column, given those that occur in the rows."""

    def packer(self, columns: Columns, shape: Shape) -> Packer: ...


class Packer(Protocol):
    """A packer builds partitions whose columns are settled."""

    def partition(self, number: int, share: deque[Rows]) -> Any:
        """Build one partition, emptying `share` so that no row is held twice for long."""


class Packed(Protocol):
    """This is a packed data set, for which the vectors' space is still to be chosen."""

    @property
    def columns(self) -> Columns: ...

    def space(self, sharding: Sharding, n_outputs: int) -> Space:
        """Return a space with an entry for each column and output."""

    def partitions(self, space: Space) -> Partitions:
        """Return the partitions, whose sums are vectors of that space."""
