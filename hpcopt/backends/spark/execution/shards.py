"""Shards are one item for each Spark partition, which stays on that partition's executor."""

from __future__ import annotations

import io
import itertools
import operator
import secrets
import weakref
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hpcopt.backends.spark.execution.cache import ExecutorCache, Missing
from hpcopt.backends.spark.execution.rounds import Add, Pickled, Rounds
from hpcopt.backends.spark.execution.tasks import SOURCE, Read, store
from hpcopt.backends.spark.session import spark_failures
from hpcopt.parallel.communicator import Counters
from hpcopt.parallel.tasks import RowCache

Make = Callable[[int, Any], Any]  # of a partition's number and its item
_NUMBERS = itertools.count()


class Shards:
    """The first shards are lists of records from a source, and others are derived from those.

    Derived items and row caches are made by the first task that needs them. Their lineage travels
    with that task, and again only after an executor has been lost.
    """

    def __init__(
        self,
        rounds: Rounds,
        make: Make | None = None,
        parent: Shards | None = None,
        is_view: bool = False,
    ) -> None:
        self.rounds, self.make, self.parent = rounds, make, parent
        self.context, self.count = rounds.context, rounds.count
        self._key = None if is_view else self._new_key(self) if parent else SOURCE
        self._is_stored = parent is None
        self._row_caches: weakref.WeakKeyDictionary[RowCache, str] = weakref.WeakKeyDictionary()

    @staticmethod
    def of_rdd(name: str, source: Any, read: Read) -> Shards:
        """Return the records that `read` makes of each partition of an RDD."""
        owner = secrets.token_hex(8)
        with spark_failures("Spark failed"):
            tokens = source.mapPartitionsWithIndex(partial(store, owner, read))
            return Shards(Rounds(name, owner, tokens))

    @staticmethod
    def of_frame(name: str, frame: Any, read: Read) -> Shards:
        """Return the records that `read` makes of the Arrow batches of a DataFrame's partitions."""
        owner = secrets.token_hex(8)
        with spark_failures("Spark failed"):
            tokens = frame.mapInArrow(partial(_store_batches, owner, read), "token binary").rdd
            return Shards(Rounds(name, owner, tokens))

    def map(self, make: Make) -> Shards:
        """Return shards whose items are made once, and kept."""
        return Shards(self.rounds, make, self)

    def view(self, make: Make) -> Shards:
        """Return shards whose items are made anew for each task."""
        return Shards(self.rounds, make, self, is_view=True)

    def gather(
        self, function: Callable[..., Any], *arguments: Any, counters: Counters | None = None
    ) -> list[Any]:
        """Return `function(item, *arguments)` for each item, in the order of the partitions."""
        kind = _kind_of(function, *arguments)
        return self.rounds.gather(self._pickled(function, arguments), kind, counters)

    def sum(
        self,
        function: Callable[..., Any],
        *arguments: Any,
        add: Add = operator.add,
        counters: Counters | None = None,
    ) -> Any:
        """Return the sum of `function(item, *arguments)` over the items."""
        kind = _kind_of(function, *arguments)
        return self.rounds.sum(self._pickled(function, arguments), kind, add, counters)

    def shuffle(
        self, send: Callable[[Any], list[Any]], parts: int, receive: Callable[[int, list[Any]], Any]
    ) -> list[Any]:
        """Return `receive(k, [send(item)[k] for each item])` for each k below `parts`."""
        return self.rounds.shuffle(self._pickled(send, ()), parts, receive)

    def close(self) -> None:
        """Free what these and all related shards hold."""
        self.rounds.close()

    @contextmanager
    def closed_on_failure(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self.close()
            raise

    def _new_key(self, holder: object) -> str:
        """Return a key whose files last as long as the holder does on the driver."""
        key = f"item-{next(_NUMBERS)}"
        weakref.finalize(holder, self.rounds.unused.append, key)
        return key

    def _lineage(self, in_full: bool) -> _Lineage:
        if self.parent is None or (self._key and self._is_stored and not in_full):
            return _Lineage(self._key)
        return _Lineage(self._key, self.make, self.parent._lineage(in_full))

    def _pickled(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Pickled:
        """Return a function that pickles the task, with keys in the place of its row caches."""
        from pyspark.cloudpickle import CloudPickler  # It also takes a user's own functions.

        def pickled(in_full: bool) -> bytes:
            class Pickler(CloudPickler):
                def reducer_override(pickler, item: Any) -> Any:  # noqa: N805
                    if isinstance(item, RowCache):
                        return _StoredRowCache, self._describe(item, in_full)
                    return super().reducer_override(item)

            buffer = io.BytesIO()
            Pickler(buffer, 5).dump(partial(_run, self._lineage(in_full), function, arguments))
            self._is_stored = True
            return buffer.getvalue()

        return pickled

    def _describe(self, row_cache: RowCache, in_full: bool) -> tuple[str, Any]:
        """Return a row cache's key, and its lineage unless the executors have its values."""
        if row_cache in self._row_caches:
            return self._row_caches[row_cache], row_cache.lineage if in_full else None
        self._row_caches[row_cache] = key = self._new_key(row_cache)
        return key, row_cache.lineage


class _Lineage(NamedTuple):
    """A lineage says where an item is kept and, if it may be absent, how it is made."""

    key: str | None  # None for a view
    make: Make | None = None
    parent: _Lineage | None = None

    def item(self, storage: ExecutorCache, keep: bool = True) -> Any:
        """Return the item. One that only leads to another is not kept."""
        if self.key == SOURCE:
            return storage.get(SOURCE, keep_mapped=keep)
        if self.key is None or not storage.has(self.key):
            if not (self.make and self.parent):
                raise Missing
            made = self.make(storage.number, self.parent.item(storage, keep=False))
            if self.key is None or not keep:
                return made
            storage.put(self.key, [made])
        return storage.get(self.key, keep_mapped=keep)[0]


class _StoredRowCache(RowCache):
    """A task gets this in the place of a row cache. Its values are in the executor's files."""

    storage: ExecutorCache  # of the running task; a worker runs one at a time

    def __init__(self, key: str, lineage: Any) -> None:
        self.key, self.lineage, self._kept = key, lineage, {}

    def on(self, partition: Any) -> Any:
        if not self._kept and self.storage.has(self.key):
            super().keep(partition, self.storage.get(self.key)[0])
        if not (self._kept or self.lineage):
            raise Missing
        return super().on(partition)

    def keep(self, partition: Any, values: Any) -> None:
        super().keep(partition, values)
        self.storage.put(self.key, [values])


@np.errstate(all="ignore")
def _run(
    lineage: _Lineage, function: Callable[..., Any], arguments: tuple, storage: ExecutorCache
) -> Any:
    _StoredRowCache.storage = storage
    return function(lineage.item(storage), *arguments)


def _store_batches(owner: str, read: Read, batches: Iterable[Any]) -> Iterator[Any]:
    import pyarrow as pa
    from pyspark import TaskContext

    for token in store(owner, read, TaskContext.get().partitionId(), batches):
        yield pa.record_batch([pa.array(token)], ["token"])


def _kind_of(*parts: Any) -> Hashable:
    """Return the names of a task's functions. Tasks of one kind give results of one size."""
    functions = [part.func if isinstance(part, partial) else part for part in parts]
    return tuple(getattr(function, "__qualname__", None) for function in functions)
