"""This is the executor's side of a round: it stores a partition, and answers tasks about it."""

from __future__ import annotations

import functools
import gc
import pickle
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from hpcopt.backends.spark.execution.cache import ExecutorCache, Missing, write_records
from hpcopt.errors import Failure

SOURCE = "source"  # the key of a partition's records, as they were read
Task = Callable[[ExecutorCache], Any]
# This turns a partition's number and entries into records, each with its part of a checksum.
Read = Callable[[int, Iterable[Any]], Iterable[tuple[Any, int]]]


class Token(NamedTuple):
    """A token stands for a stored partition in Spark's own cache."""

    number: int
    checksum: int
    failure: Failure | None  # Raised in a task, it would reach the driver as a Java trace.


class Request(NamedTuple):
    """A request is what the driver sends to every partition in one job."""

    name: str  # of the data, for messages
    owner: str
    task: Any  # the pickled task, or a broadcast of it
    wanted: frozenset[int]
    checksums: dict[int, int]  # of the partitions that have answered before
    unused: list[str]  # the keys that nothing needs any more
    most_bytes: float  # that a result may have


class Answer(NamedTuple):
    """An answer holds the result of some partitions. One that did not run is not in `done`."""

    first: int  # the lowest number among the partitions
    done: dict[int, int] = {}  # noqa: RUF012 (never changed); their checksums, by their numbers
    value: Any = None
    size: int = 0  # the bytes of the largest result, even if it was too large to send
    seconds: float = 0.0  # of the slowest task
    needs_lineage: bool = False
    failure: Failure | None = None


def store(owner: str, read: Read, number: int, entries: Iterable[Any]) -> Iterator[tuple[bytes]]:
    """Keep a partition's records on this executor, and yield its token as a row."""
    checksum, failure = 0, None

    def records() -> Iterator[Any]:
        nonlocal checksum
        for record, part in read(number, entries):
            checksum = (checksum + part) % 2**64
            yield record

    try:
        written = write_records(owner, records())
        ExecutorCache(owner, number, checksum).adopt(SOURCE, written)
    except Failure as error:
        failure = error
    deque(entries, maxlen=0)  # Spark ends a worker that has left input unread.
    _freeze_heap()
    yield (pickle.dumps(Token(number, checksum, failure)),)


def answer(request: Request, row: Sequence[bytes]) -> Answer:
    """Run the request's task on the partition that a token stands for, if it is here."""
    number, checksum, failure = pickle.loads(row[0])
    if not failure and request.checksums.get(number, checksum) != checksum:
        failure = other_rows(request.name, number)
    storage = ExecutorCache(request.owner, number, checksum)
    if failure or number not in request.wanted or not storage.has(SOURCE):
        return Answer(number, failure=failure)
    start = time.perf_counter()
    for key in request.unused:
        storage.remove(key)
    try:
        value = pickle.loads(getattr(request.task, "value", request.task))(storage)
    except Missing:
        return Answer(number, needs_lineage=True)
    except Failure as error:
        return Answer(number, failure=error)
    _freeze_heap()
    size = _pickled_size(value)
    if size > request.most_bytes:
        return Answer(number, size=size)
    return Answer(number, {number: checksum}, value, size, time.perf_counter() - start)


def other_rows(name: str, number: int) -> Failure:
    """Return the error for a partition that Spark has computed again, with another result."""
    return Failure(
        f"{name}: Spark has rebuilt partition {number}, and it now has other rows than before. "
        "The source has changed or is not deterministic, as with rand(), sample() or limit(). "
        "Save or checkpoint it, and fit from that."
    )


def combined(add: Callable[[Any, Any], Any], answers: Iterable[Answer]) -> Answer:
    """Add up answers in the order of their partitions, whatever order they have come in."""
    ordered = sorted(answers, key=lambda each: each.first)
    values = [each.value for each in ordered if each.done]
    return Answer(
        first=ordered[0].first,
        done={number: checksum for each in ordered for number, checksum in each.done.items()},
        value=functools.reduce(add, values) if values else None,
        size=max(each.size for each in ordered),
        seconds=max(each.seconds for each in ordered),
        needs_lineage=any(each.needs_lineage for each in ordered),
        failure=next((each.failure for each in ordered if each.failure), None),
    )


def _pickled_size(value: Any) -> int:
    buffers: list[pickle.PickleBuffer] = []
    outline = pickle.dumps(value, 5, buffer_callback=buffers.append)
    return len(outline) + sum(buffer.raw().nbytes for buffer in buffers)


@functools.cache
def _freeze_heap() -> None:
    """Spare the imported modules from PySpark's collection of garbage after every task."""
    gc.freeze()
