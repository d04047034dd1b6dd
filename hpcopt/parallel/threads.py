"""Threads inside a rank. Kernels release the GIL, so plain Python threads run them in parallel."""

from __future__ import annotations

import logging
import math
import os
import socket
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import copy_context
from functools import cache
from pathlib import Path
from typing import NamedTuple, TypeVar

from threadpoolctl import ThreadpoolController

from hpcopt.parallel.communicator import Communicator

T = TypeVar("T")
R = TypeVar("R")
log = logging.getLogger(__name__)


class Threads:
    """Work is cut into `count` parts, which run on at most `cores` threads."""

    def __init__(self, count: int = 1, cores: int = 1) -> None:
        self.count = count
        self.lanes = min(count, cores)
        self._pool = ThreadPoolExecutor(max(1, self.lanes - 1), "hpcopt")

    def map(self, function: Callable[[T], R], items: Sequence[T]) -> list[R]:
        """Results in the order of `items`. The caller's thread does the first share itself."""

        def run(share: Sequence[T]) -> list[R]:
            return [function(item) for item in share]

        if self.lanes == 1 or len(items) < 2:
            return run(items)
        size = math.ceil(len(items) / self.lanes)
        others = [
            self._pool.submit(copy_context().run, run, items[start : start + size])
            for start in range(size, len(items), size)
        ]
        return run(items[:size]) + [result for other in others for result in other.result()]

    def close(self) -> None:
        self._pool.shutdown()


class Workers(NamedTuple):
    """Everything that works on one job: the ranks, and this rank's threads."""

    comm: Communicator
    threads: Threads


@contextmanager
def start_workers(comm: Communicator, threads: int | None = None) -> Iterator[Workers]:
    """Give each rank its share of the host's cores, and keep BLAS from adding threads to those."""
    cores = cores_for_rank(comm)
    if threads and threads > cores:
        log.warning("%d threads were asked for, but a rank has %d core(s) here", threads, cores)
    pool = Threads(threads or min(cores, _positive("OMP_NUM_THREADS") or cores), cores)
    try:
        with _thread_pools().limit(limits=1, user_api="blas"):
            yield Workers(comm, pool)
    finally:
        pool.close()


def cores_for_rank(comm: Communicator) -> int:
    """The cores that each rank can have to itself: the least over the job, so all ranks agree."""
    ranks = comm.gather((socket.gethostname(), allowed_cores()))
    host, mine = ranks[comm.rank]
    neighbours = [cores for name, cores in ranks if name == host]
    limits = [
        len(mine) // sum(1 for cores in neighbours if cores & mine),
        _container_quota() // len(neighbours),
        _positive("SLURM_CPUS_PER_TASK") or len(mine),
    ]
    return max(1, min(comm.gather(int(min(limits)))))


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()  # Scanning the loaded libraries takes as long as a small fit.


def allowed_cores() -> set[int]:
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def _container_quota() -> int:
    with suppress(OSError, ValueError):
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        return math.ceil(int(quota) / int(period))
    return os.cpu_count() or 1


def _positive(variable: str) -> int | None:
    text = os.environ.get(variable, "")
    return int(text) or None if text.isdigit() else None
