"""This module measures what a round of communication costs."""

from __future__ import annotations

import statistics
import time

import numpy as np

from hpcopt.parallel.communicator import Communicator


def allreduce_seconds(comm: Communicator, size: int, repeats: int) -> float:
    """Return the median time of an Allreduce of `size` bytes, the same figure on all ranks."""
    message = np.zeros(max(1, size // 8))
    times = []
    for _ in range(repeats + 1):  # The first also opens the connections.
        start = time.perf_counter()
        comm.sum(message)
        times.append(time.perf_counter() - start)
    return max(comm.gather(statistics.median(times[1:])))
