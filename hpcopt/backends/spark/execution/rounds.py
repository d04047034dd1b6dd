"""This is the driver's side of a round, in which every partition answers one task.

Spark caches only a token for each partition. That sends a task to the executor which holds the
partition, and makes Spark read the partition again if that executor is lost. A task that Spark
runs elsewhere all the same, as it may once spark.locality.wait has passed, declines, and only
that task is sent again.
"""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any

from hpcopt.backends.spark.execution import cache
from hpcopt.backends.spark.execution.tasks import Answer, Request, answer, combined
from hpcopt.backends.spark.session import count_executors, result_limit, spark_failures
from hpcopt.errors import Failure
from hpcopt.parallel.communicator import Counters

log = logging.getLogger(__name__)
Add = Callable[[Any, Any], Any]
Pickled = Callable[[bool], bytes]  # gives the task; if told so, with the lineage of all it uses

_BROADCAST_FROM = 1 << 19  # bytes; less travels faster inside the task
_SMALL_BYTES = 32 << 20  # The driver adds up this much sooner than a shuffle could.
_FEW = 4  # results of any size that the driver may hold at once
_FAN_IN = 16
_MOVE_AFTER, _MOST_STALLS = 4, 16  # jobs in a row in which no partition has answered
_LONGEST_WAIT = 5.0  # seconds for the tasks of a failed job to end


class Rounds:
    """This runs tasks on the partitions of one source, until each of them has answered."""

    def __init__(self, name: str, owner: str, tokens: Any) -> None:
        from pyspark import StorageLevel

        self.name, self.owner, self.context = name, owner, tokens.context
        self.tokens = tokens.persist(StorageLevel.MEMORY_AND_DISK)
        self.count: int = tokens.getNumPartitions()
        self.unused: list[str] = []  # keys for the next round to remove
        self._checksums: dict[int, int] = {}
        self._sizes: dict[Hashable, int] = {}  # of one partition's last result, by kind of task
        self._limit = result_limit(self.context) / 2  # Spark counts more than the results.
        self._is_running = False

    def gather(self, pickled: Pickled, kind: Hashable, counters: Counters | None) -> list[Any]:
        """Return the partitions' results in order, in as many jobs as Spark's limit asks for."""

        def launch(request: Request) -> list[Answer]:
            return self._directly(request, self._sizes.get(kind, 0), small=math.inf)

        answers = self._until_done(pickled, launch, kind, counters)
        return [each.value for each in sorted(answers, key=lambda each: each.first)]

    def sum(self, pickled: Pickled, kind: Hashable, add: Add, counters: Counters | None) -> Any:
        """Return the sum of the partitions' results. Large ones are added by a tree."""

        def launch(request: Request) -> list[Answer]:
            size = self._sizes.get(kind, 0)
            if len(request.wanted) == self.count > self._room(size, _SMALL_BYTES):
                return [added_by_tree(self.tokens.map(partial(answer, request)), add)]
            return self._directly(request, size, _SMALL_BYTES)

        held: list[Answer] = []
        for each in self._until_done(pickled, launch, kind, counters):
            held.append(each)
            if len(held) > self._room(each.size, _SMALL_BYTES):
                held = [combined(add, held)]
        return combined(add, held).value

    def shuffle(self, pickled: Pickled, parts: int, receive: Callable[..., Any]) -> list[Any]:
        """Return `receive(k, every partition's result[k])` for each k below `parts`.

        The partitions' results go from executor to executor, and never to the driver.
        """
        from pyspark import StorageLevel

        attempts: list[Any] = []

        def launch(request: Request) -> list[Answer]:
            answers = self.tokens.map(partial(answer, request))
            attempts.append(answers.persist(StorageLevel.MEMORY_AND_DISK))
            return self.context.runJob(answers, _without_values, sorted(request.wanted))

        for _ in range(_MOVE_AFTER):  # It is repeated only if an executor is lost meanwhile.
            with ExitStack() as stack, spark_failures("Spark failed"):
                list(self._until_done(pickled, launch, None, None, stack))
                pieces = self.context.union(attempts).flatMap(_pieces).partitionBy(parts, int)
                found = pieces.mapPartitionsWithIndex(partial(_receive, receive, self.count))
                results = found.collect()
                while attempts:
                    attempts.pop().unpersist()
            if len(results) == parts:
                return results
        raise Failure(f"{self.name}: Spark keeps losing its executors.")

    def close(self) -> None:
        """Remove what the executors hold. This raises nothing, since it also follows a failure."""
        with suppress(Failure), spark_failures("Spark failed"):
            if self.context._jsc is None or self.context._jsc.sc().isStopped():
                return
            self.tokens.unpersist()
            if self._is_running:
                _await_tasks(self.context)
            _on_every_executor(self.context, partial(cache.clear, self.owner))

    def _until_done(
        self,
        pickled: Pickled,
        launch: Callable[[Request], list[Answer]],
        kind: Hashable,
        counters: Counters | None,
        keeping: ExitStack | None = None,
    ) -> Iterator[Answer]:
        """Launch jobs, and yield their results, until every partition has given one.

        With `keeping`, the task's broadcasts last until that stack is closed.
        """
        start, working, stalls = time.perf_counter(), 0.0, 0
        pending, in_full = frozenset(range(self.count)), False
        unused = [self.unused.pop() for _ in range(len(self.unused))]
        with ExitStack() as stack, spark_failures("Spark failed"):
            task = self._shared(pickled(in_full), keeping or stack, counters)
            while pending:
                self._is_running = True
                answers = launch(
                    Request(self.name, self.owner, task, pending, self._checksums, unused, math.inf)
                )
                self._is_running = False
                outcome = combined(_discard, answers)
                if outcome.failure:
                    raise outcome.failure
                self._checksums |= outcome.done
                self._sizes[kind] = outcome.size or self._sizes.get(kind, 0)
                pending, working = pending.difference(outcome.done), working + outcome.seconds
                yield from (each for each in answers if each.done)
                if outcome.needs_lineage and not in_full:
                    log.info("an executor was lost or replaced; rebuilding what it held")
                    in_full = True
                    task = self._shared(pickled(in_full), keeping or stack, counters)
                stalls = 0 if outcome.done else stalls + 1
                if stalls >= _MOVE_AFTER:
                    self._read_again(stalls)
        if counters:
            counters.seconds += time.perf_counter() - start - working

    def _shared(self, task: bytes, stack: ExitStack, counters: Counters | None) -> Any:
        """Return a pickled task in the form in which it travels."""
        if counters:
            counters.bytes += len(task)
        if len(task) < _BROADCAST_FROM:
            return task
        shared = self.context.broadcast(task)
        stack.callback(shared.destroy)
        return shared

    def _room(self, size: int, small: float) -> int:
        """Return how many results of that size the driver may receive from one job."""
        budget = min(self._limit, max(small, _FEW * size))
        return max(1, int(min(self.count, budget / max(1, size))))

    def _directly(self, request: Request, size: int, small: float) -> list[Answer]:
        """Fetch as many results as there is room for. One that is larger than expected declines."""
        numbers = sorted(request.wanted)[: self._room(size, small)]
        if len(numbers) > 1:
            budget = self._limit if len(numbers) <= _FEW else min(self._limit, small)
            request = request._replace(most_bytes=budget / len(numbers))
        return self.context.runJob(self.tokens, partial(map, partial(answer, request)), numbers)

    def _read_again(self, stalls: int) -> None:
        """Forget the tokens, since no task reaches the executors that hold some partitions."""
        if stalls > _MOST_STALLS:
            raise Failure(f"{self.name}: Spark keeps moving its tasks. Raise spark.locality.wait.")
        level = self.tokens.getStorageLevel()
        self.tokens.unpersist(blocking=True).persist(level)


def added_by_tree(answers: Any, add: Add) -> Answer:
    """Return the sum of an RDD of answers. The executors add up runs of neighbouring ones."""
    while (count := answers.getNumPartitions()) > 1:
        width = math.ceil(count / _FAN_IN)
        runs = answers.mapPartitionsWithIndex(partial(_keyed, width, count)).partitionBy(width, int)
        answers = runs.mapPartitions(partial(_added, add))
    return answers.collect()[0]


def _keyed(width: int, count: int, number: int, answers: Iterable[Answer]) -> Iterator[Any]:
    return ((number * width // count, each) for each in answers)


def _added(add: Add, entries: Iterable[tuple[int, Answer]]) -> list[Answer]:
    return [combined(add, (each for _, each in entries))]


def _discard(first: object, second: object) -> None:
    return None


def _without_values(answers: Iterable[Answer]) -> Iterator[Answer]:
    return (each._replace(value=None) for each in answers)


def _pieces(each: Answer) -> Iterator[tuple[int, tuple[int, Any]]]:
    return ((part, (each.first, piece)) for part, piece in enumerate(each.value or ()))


def _receive(receive: Callable[..., Any], count: int, part: int, entries: Iterable[Any]) -> list:
    """Return a list of the part's result, or an empty one if a partition has sent nothing."""
    pieces = dict(entry for _, entry in entries)
    return [receive(part, [pieces[k] for k in range(count)])] if len(pieces) == count else []


def _await_tasks(context: Any) -> None:
    """Give the tasks of a failed job a moment to end, so that none writes after the cleaning."""
    deadline = time.monotonic() + _LONGEST_WAIT
    tracker = context._jsc.sc().statusTracker()
    while time.monotonic() < deadline:
        time.sleep(0.2)
        if not any(executor.numRunningTasks() for executor in tracker.getExecutorInfos()):
            return


def _on_every_executor(context: Any, action: Callable[[], str]) -> None:
    """Run an action, which names its executor, in jobs of ever more tasks until all are reached."""
    reached: set[str] = set()
    for attempt in range(_MOVE_AFTER):
        executors = count_executors(context)
        if len(reached) >= executors:
            return
        tasks = executors << attempt
        reached.update(context.parallelize(range(tasks), tasks).map(lambda _: action()).collect())
