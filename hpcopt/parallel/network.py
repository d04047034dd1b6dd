"""Measuring what a round costs."""

from __future__ import annotations

import statistics
import time

import numpy as np

from hpcopt.parallel.communicator import Communicator


def allreduce_seconds(comm: Communicator, size: int, repeats: int) -> float:
    """The median time of an Allreduce of `size` bytes, the same figure on all ranks."""
    message, times = np.zeros(max(1, size // 8)), []
    for _ in range(repeats + 1):  # The first also opens the connections.
        start = time.perf_counter()
        comm.sum(message)
        times.append(time.perf_counter() - start)
    return max(comm.gather(statistics.median(times[1:])))
