"""One item for each Spark partition, kept on the executors' shelves, and tasks that run on them.

Spark caches only a token for each item. That sends each task to the executor that holds its item,
and makes Spark rebuild the item from its lineage if the executor is lost.
"""

from __future__ import annotations

import gc
import logging
import pickle
import secrets
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial, reduce
from typing import Any, NamedTuple

from hpcopt.backends.spark.executor_cache import ExecutorCache, Missing
from hpcopt.backends.spark.session import spark_failures
from hpcopt.errors import Failure
from hpcopt.parallel.communicator import Counters

log = logging.getLogger(__name__)
_BROADCAST_FROM = 1 << 19  # bytes; less travels faster inside the task
_TREE_FROM = 16  # partitions; with fewer, the driver adds them sooner than a shuffle could
_ATTEMPTS = 5
Task = Callable[[Any, ExecutorCache], Any]  # of a partition's item and its shelf


class Answer(NamedTuple):
    value: Any = None
    seconds: float = 0.0  # of the slowest task
    trouble: Exception | None = None


class Shards:
    def __init__(
        self, source: Any, make: Callable[[int, Any], Any], parent: Shards | None = None
    ) -> None:
        """`make` gets a partition's number, and the `source` RDD's entries or the parent's item."""
        self.source, self.make, self.parent = source, make, parent
        self.context, self.count = source.context, source.getNumPartitions()
        self.owner: str = parent.owner if parent else secrets.token_hex(8)
        self.family: list[Shards] = parent.family if parent else []
        self.family.append(self)
        self.key = f"item-{len(self.family)}"
        self._cache_tokens()

    def map(self, make: Callable[[int, Any], Any]) -> Shards:
        return Shards(self.source, make, self)

    def gather(self, function: Callable[[Any], Any]) -> list[Any]:
        return self.sum(partial(_listed, function))

    def sum(
        self,
        task: Task,
        counters: Counters | None = None,
        pickled: Callable[[Task, bool], bytes] = lambda task, in_full: pickle.dumps(task, 5),
    ) -> Any:
        """The tasks' results, added by `+`. After a loss, the task is pickled `in_full`."""
        start = time.perf_counter()
        for attempt in range(_ATTEMPTS):
            payload = pickled(task, attempt > 0)
            answer = self._run(payload)
            if not isinstance(answer.trouble, Missing):
                break
            if attempt == 0:
                log.info("an executor was lost or replaced; rebuilding what it held")
            else:  # Spark has fetched a token from afar, so let it make them again where it likes.
                for shards in self.family:
                    shards.tokens.unpersist()
                    shards._cache_tokens()
        else:
            raise Failure("Spark keeps moving the partitions. Raise spark.locality.wait.")
        if answer.trouble:
            raise answer.trouble
        if counters:
            counters.bytes += len(payload)
            counters.seconds += time.perf_counter() - start - answer.seconds
        return answer.value

    def close(self) -> None:
        """Free what this and all related shards hold."""
        with spark_failures("Spark failed"):
            self.family[0].tokens.foreach(partial(_clear, self.owner))
            for shards in self.family:
                shards.tokens.unpersist()

    def _cache_tokens(self) -> None:
        above = self.parent.tokens if self.parent else self.source
        shelve = partial(
            _store, self.owner, self.key, self.parent.key if self.parent else None, self.make
        )
        self.tokens: Any = above.mapPartitionsWithIndex(shelve).cache()

    def _run(self, payload: bytes) -> Answer:
        with spark_failures("Spark failed"):
            shared = self.context.broadcast(payload) if len(payload) >= _BROADCAST_FROM else None
            answers = self.tokens.map(partial(_answer, self.owner, self.key, shared or payload))
            try:
                if self.count >= _TREE_FROM:
                    return answers.treeReduce(_add)
                return reduce(_add, answers.collect())
            finally:
                if shared:
                    shared.destroy()


def _store(
    owner: str, key: str, parent: str | None, make: Callable, number: int, entries: Iterable[Any]
) -> Iterator[tuple[int, Exception | None]]:
    storage, trouble = ExecutorCache(owner, number), None
    try:
        if parent:
            ((_, trouble),) = entries
        if not trouble and not storage.has(key):
            storage.put(key, make(number, storage.get(parent) if parent else entries))
    except (Failure, Missing) as error:
        trouble = error
    deque(entries, maxlen=0)  # Spark ends a worker that has left input unread.
    yield number, trouble


def _answer(owner: str, key: str, payload: Any, token: tuple[int, Exception | None]) -> Answer:
    number, trouble = token
    if trouble:
        return Answer(trouble=trouble)
    start, storage = time.perf_counter(), ExecutorCache(owner, number)
    try:
        task = pickle.loads(getattr(payload, "value", payload))
        value = task(storage.get(key, keep_mapped=True), storage)
    except (Failure, Missing) as error:
        return Answer(trouble=error)
    _freeze_heap()
    return Answer(value, time.perf_counter() - start)


@cache
def _freeze_heap() -> None:
    """PySpark collects garbage after every task, and Numba's objects make that take long."""
    gc.freeze()


def _add(a: Answer, b: Answer) -> Answer:
    if a.trouble or b.trouble:
        return a if a.trouble else b
    return Answer(a.value + b.value, max(a.seconds, b.seconds))


def _listed(function: Callable[[Any], Any], item: Any, storage: ExecutorCache) -> list[Any]:
    return [function(item)]


def _clear(owner: str, token: tuple[int, object]) -> None:
    ExecutorCache(owner, token[0]).clear()
