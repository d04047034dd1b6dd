"""These are the threads inside a rank. Kernels release the GIL, so they run in parallel."""

from __future__ import annotations

import logging
import math
import os
import socket
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import copy_context
from functools import cache
from typing import NamedTuple, TypeVar

from threadpoolctl import ThreadpoolController

from hpcopt.parallel import cgroups, launch
from hpcopt.parallel.communicator import Communicator

T = TypeVar("T")
R = TypeVar("R")
log = logging.getLogger(__name__)


class Threads:
    """This is a pool in which `count` parts of some work run on at most `cores` threads.

    All ranks have the same `count`, which decides how many collectives they take part in. Their
    `lanes`, the threads that really run, may differ.
    """

    def __init__(self, count: int = 1, cores: int = 1) -> None:
        self.count = count
        self.lanes = min(count, cores)
        self._pool = ThreadPoolExecutor(max(1, self.lanes - 1), "hpcopt")

    def map(self, function: Callable[[T], R], items: Sequence[T]) -> list[R]:
        """Return the results in order. The caller's thread does the first share itself."""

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
    """The workers of a job are its ranks, and this rank's threads."""

    comm: Communicator
    threads: Threads


@contextmanager
def start_workers(comm: Communicator, threads: int | None = None) -> Iterator[Workers]:
    """Give each rank its share of the host's cores, and keep BLAS from adding threads to those."""
    cores = cores_for_rank(comm)
    if threads and threads > cores:
        log.warning("%d threads were asked for, but a rank has %d core(s) here", threads, cores)
    wanted = threads or min(cores, _positive("OMP_NUM_THREADS") or cores)
    pool = Threads(count=max(comm.gather(wanted)), cores=min(wanted, cores))
    try:
        with _BLAS.on_one_thread():
            yield Workers(comm, pool)
    finally:
        pool.close()


def cores_for_rank(comm: Communicator) -> int:
    """Return the cores that this rank can have to itself, within what the job was given."""
    ranks = comm.gather((socket.gethostname(), allowed_cores()))
    host, mine = ranks[comm.rank]
    neighbours = [cores for name, cores in ranks if name == host]
    # The communicator may hold only some of the processes that share the allocation.
    processes = max(len(neighbours), launch.ranks_on_host())
    limits = [
        len(mine) / sum(1 for cores in neighbours if cores & mine),
        min(cgroups.core_limit(), os.cpu_count() or 1) / len(neighbours),
        (_positive("SLURM_CPUS_ON_NODE") or math.inf) / processes,
        _positive("SLURM_CPUS_PER_TASK") or math.inf,
    ]
    return max(1, int(min(limits)))


def allowed_cores() -> set[int]:
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


class _BlasLimit:
    """BLAS has one limit for the whole process, so fits that overlap in threads must share it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._restoring = ExitStack()

    @contextmanager
    def on_one_thread(self) -> Iterator[None]:
        """Limit BLAS to one thread. The last user to leave restores what the first one found."""
        with self._lock:
            if self._users == 0:
                self._restoring.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if self._users == 0:
                    self._restoring.close()


_BLAS = _BlasLimit()


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()  # Scanning the loaded libraries takes as long as a small fit.


@cache
def arithmetic() -> str:
    """Return a text that two processes share only if NumPy and BLAS round alike in both."""
    import numpy as np

    blas = {f"{info.get('architecture')} {info['version']}" for info in _thread_pools().info()}
    return repr((np.__version__, np.show_config("dicts").get("SIMD Extensions"), sorted(blas)))


def _positive(variable: str) -> int | None:
    text = os.environ.get(variable, "").partition(",")[0]  # OpenMP allows a list, by level.
    return int(text) if text.isdecimal() and int(text) > 0 else None
