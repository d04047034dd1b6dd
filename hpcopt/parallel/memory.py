"""This module finds how much memory a host has for this job, and tunes the allocator."""

from __future__ import annotations

import ctypes
import os
import re
import resource
from contextlib import suppress
from pathlib import Path

from hpcopt.parallel import cgroups

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def available_bytes(ranks_on_host: int) -> float:
    """Return the least of what is free and what the container, Slurm and ulimit allow."""
    limits = [cgroups.memory_limit()]
    with suppress(OSError, TypeError):
        free = re.search(r"MemAvailable: *(\d+)", Path("/proc/meminfo").read_text())
        limits.append(1024 * int(free[1]))  # type: ignore[index]
    with suppress(KeyError, ValueError):
        limits.append(int(os.environ["SLURM_MEM_PER_NODE"]) << 20 or float("inf"))
    with suppress(KeyError, ValueError):
        limits.append(
            int(os.environ["SLURM_MEM_PER_CPU"]) * int(os.environ["SLURM_CPUS_ON_NODE"]) << 20
        )
    address_space, _ = resource.getrlimit(resource.RLIMIT_AS)
    if address_space != resource.RLIM_INFINITY:
        limits.append(address_space * ranks_on_host)
    return min(limits)


def reuse_freed_memory() -> None:
    """Make glibc keep freed arrays for the next ones, in a command that streams its data.

    It would otherwise hand each back to the system, and fault every page in again.
    """
    with suppress(AttributeError, OSError):  # Other C libraries have no such setting.
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        mallopt(_M_TRIM_THRESHOLD, 256 << 20)


def resident_bytes() -> int:
    """Return the memory that this process holds now, or 0 where the system does not say."""
    try:
        pages = int(Path("/proc/self/statm").read_text().split()[1])
    except OSError:
        return 0
    return pages * os.sysconf("SC_PAGE_SIZE")
