"""Sums over partitions that Spark holds: a broadcast, one task each, and an aggregation."""

from __future__ import annotations

import io
import itertools
import pickle
import weakref
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from hpcopt.backends.partitions import Partitions
from hpcopt.backends.spark.executor_cache import ExecutorCache, Missing
from hpcopt.backends.spark.shards import Shards, Task
from hpcopt.parallel.space import Space
from hpcopt.parallel.tasks import RowCache, Sum


class SparkPartitions(Partitions):
    """A memo's lineage travels with the first task that needs it, and again only after a loss."""

    can_lose_caches = True

    def __init__(self, shards: Shards, space: Space) -> None:
        super().__init__([], shards.count, space)
        self.shards, self._numbers = shards, itertools.count()
        self._keys: weakref.WeakKeyDictionary[RowCache, str] = weakref.WeakKeyDictionary()
        self._dead: list[str] = []

    @property
    def holders(self) -> int:
        return self.count

    def gather(self, task: Callable[..., Any]) -> list[Any]:
        return self.shards.gather(task)

    def _own_sum(self, task: Callable[..., Sum], arguments: tuple[Any, ...]) -> Sum:
        dead = [self._dead.pop() for _ in range(len(self._dead))]
        bound = partial(_run, dead, task, arguments)
        return self.shards.sum(bound, self.space.comm.counters, self._pickled)

    def _pickled(self, task: Task, in_full: bool) -> bytes:
        def describe(item: Any) -> Any:
            if not isinstance(item, RowCache):
                return NotImplemented
            if is_new := item not in self._keys:
                self._keys[item] = f"{self.shards.key}-memo-{next(self._numbers)}"
                weakref.finalize(item, self._dead.append, self._keys[item])
            return _StoredRowCache, (self._keys[item], item.lineage if is_new or in_full else None)

        class Pickler(pickle.Pickler):
            reducer_override = staticmethod(describe)

        Pickler(buffer := io.BytesIO(), 5).dump(task)
        return buffer.getvalue()


class _StoredRowCache(RowCache):
    """What a task gets in place of a memo."""

    storage: ExecutorCache  # of the running task; a worker runs one at a time

    def __init__(self, key: str, lineage: Any) -> None:
        self.key, self.lineage, self._kept = key, lineage, {}

    def on(self, partition: Any) -> Any:
        if not self._kept and self.storage.has(self.key):
            super().keep(partition, self.storage.get(self.key))
        if not (self._kept or self.lineage):
            raise Missing
        return super().on(partition)

    def keep(self, partition: Any, values: Any) -> None:
        super().keep(partition, values)
        self.storage.put(self.key, values)


@np.errstate(all="ignore")
def _run(
    dead: list[str], task: Callable[..., Sum], arguments: tuple, item: Any, storage: ExecutorCache
) -> Sum:
    for key in dead:
        storage.remove(key)
    _StoredRowCache.storage = storage
    return task(item, *arguments)
