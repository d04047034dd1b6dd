"""How much memory a host has for this job."""

from __future__ import annotations

import os
import re
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path


def available_bytes(ranks_on_host: int) -> float:
    """The least of what is free and what the container, Slurm and ulimit allow."""
    limits = [float("inf"), *_cgroup_limits()]
    with suppress(OSError, TypeError):
        free = re.search(r"MemAvailable: *(\d+)", Path("/proc/meminfo").read_text())
        limits.append(1024 * int(free[1]))  # type: ignore[index]
    with suppress(KeyError, ValueError):
        limits.append(int(os.environ["SLURM_MEM_PER_NODE"]) << 20 or float("inf"))
    with suppress(KeyError, ValueError):
        limits.append(
            int(os.environ["SLURM_MEM_PER_CPU"]) * int(os.environ["SLURM_CPUS_ON_NODE"]) << 20
        )
    if (address_space := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        limits.append(address_space * ranks_on_host)
    return min(limits)


def _cgroup_limits() -> Iterator[int]:
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers in ("", "memory"):
                name = "memory.limit_in_bytes" if controllers else "memory.max"
                for level in (Path(group), *Path(group).parents):
                    with suppress(OSError, ValueError):
                        yield int(Path(f"/sys/fs/cgroup/{controllers}/{level}/{name}").read_text())
