"""This module reads the limits that a container or a scheduler has set through control groups."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path


def memory_limit() -> float:
    """Return the bytes that this process's groups allow, which may be infinite."""
    limits = [math.inf]
    for folder in _folders("memory"):
        for name in "memory.max", "memory.limit_in_bytes":
            with suppress(OSError, ValueError):
                limits.append(int((folder / name).read_text()))
    return min(limits)


def core_limit() -> float:
    """Return how many cores' worth of time the groups allow, which may be infinite."""
    limits = [math.inf]
    for folder in _folders("cpu"):
        for names in ["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]:
            with suppress(OSError, ValueError):
                words = [word for name in names for word in (folder / name).read_text().split()]
                quota, period = map(int, words)
                if quota > 0:
                    limits.append(math.ceil(quota / period))
    return min(limits)


def _folders(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's group and of those above it, in both cgroup versions."""
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                for level in (Path(group), *Path(group).parents):
                    yield Path(f"/sys/fs/cgroup/{controllers}/{level}")
