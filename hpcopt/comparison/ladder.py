"""This program runs a peer at rising effort, and prints what it has found as one line of JSON.

Peers leave no trace, so each point is a whole fit, with its objective recomputed from its weights.
"""

from __future__ import annotations

import json
import math
import sys
import time
import warnings
from contextlib import ExitStack, suppress
from typing import Any, NamedTuple

from hpcopt.comparison.peers.base import Prepare
from hpcopt.comparison.peers.registry import PEERS
from hpcopt.comparison.runs import Line, phases
from hpcopt.comparison.subjects import RatingsTable, Table, subject_of
from hpcopt.errors import Failure, InputError

_BISECTIONS = 2


class Climb(NamedTuple):
    """A climb is one solver's fits, up to the least effort that has reached the target."""

    lines: list[Line]
    status: str
    start_up: float  # seconds to prepare and to warm up

    @property
    def rank(self) -> tuple[float, float]:
        """Return a key by which the better of two climbs sorts first."""
        last = self.lines[-1]
        return last["seconds"] if self.status == "gap" else math.inf, last["objective"]


def race(name: str, task: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Return the results of a peer's best solver, and of those beside it, by their names."""
    start, peer = time.perf_counter(), PEERS[name]
    subject = subject_of(task)
    loading = time.perf_counter() - start

    def result(found: Climb) -> dict[str, Any]:
        times = phases(found.start_up, loading, found.lines[-1]["seconds"], 0.0)
        return {"lines": found.lines, "times": times, "status": found.status}

    with ExitStack() as stack:
        first = best = climb(peer.prepare, subject, stack, subject.task.max_time)
        for prepare in peer.other_solvers:
            with suppress(InputError):  # This solver is for other problems.
                found = climb(prepare, subject, stack, min(subject.task.max_time, best.rank[0]))
                best = min(best, found._replace(start_up=first.start_up), key=lambda c: c.rank)
        results = {name: result(best)}
        for other, prepare in peer.beside.items():
            try:
                results[other] = result(climb(prepare, subject, stack, subject.task.max_time))
            except Failure as failure:
                results[other] = {"status": str(failure), "failed": True}
    return results


def climb(
    prepare: Prepare, subject: Table | RatingsTable, stack: ExitStack, max_time: float
) -> Climb:
    """Raise the effort until a fit reaches the task's target, or takes more than `max_time`."""
    start, task = time.perf_counter(), subject.task
    fit = prepare(subject, task.cores, stack)
    fit(0.0)  # This warms the libraries, and a JVM.
    start_up = time.perf_counter() - start
    lines: dict[float, Line] = {}

    def reaches(effort: float) -> bool:
        before = time.perf_counter()
        model = fit(effort)
        seconds = getattr(fit, "seconds", time.perf_counter() - before)
        lines[effort] = {"seconds": seconds} | subject.judge(model)
        return lines[effort]["objective"] <= task.target

    status, effort = "max-iter", 0.0
    for effort in map(float, range(task.most_effort + 1)):
        if reaches(effort):
            status = "gap"
            break
        if lines[effort]["seconds"] > max_time:
            status = "max-time"
            break
    if status == "gap" and effort > 0:
        for halvings in range(1, _BISECTIONS + 1):
            if reaches(effort - 0.5**halvings):
                effort -= 0.5**halvings
    return Climb([lines[key] for key in sorted(lines) if key <= effort], status, start_up)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    try:
        print("\n" + json.dumps(race(sys.argv[1], json.loads(sys.argv[2]))))
    except Failure as failure:
        sys.exit(f"{sys.argv[1]}: error: {failure}")
