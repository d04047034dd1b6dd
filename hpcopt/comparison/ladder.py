"""A peer at rising effort, in a process of its own. It prints what it found as one JSON line.

Peers leave no trace, so each point is a whole fit, with its objective recomputed from its weights.
"""

from __future__ import annotations

import json
import sys
import time
import warnings
from contextlib import ExitStack
from typing import Any

from hpcopt.comparison.runs import Line, phases
from hpcopt.errors import Failure

_BISECTIONS = 2


def climb(name: str, task: dict[str, Any]) -> dict[str, Any]:
    """Up to the task's `target` for the objective, or until a fit takes `max_time`."""
    start = time.perf_counter()
    from hpcopt.comparison.peers import PEERS, subject_of

    with ExitStack() as stack:
        loading = time.perf_counter()
        subject = subject_of(task)
        loaded = time.perf_counter() - loading
        fit = PEERS[name].prepare(subject, task["cores"], stack)
        fit(0.0)  # Warms the libraries, and a JVM.
        started, lines = time.perf_counter() - start - loaded, {}

        def reaches(effort: float) -> bool:
            before = time.perf_counter()
            model = fit(effort)
            seconds = getattr(fit, "seconds", time.perf_counter() - before)
            lines[effort] = {"seconds": seconds} | subject.judge(model)
            return lines[effort]["objective"] <= task["target"]

        status, effort = "max-iter", 0.0
        for effort in map(float, range(task["most_effort"] + 1)):
            if reaches(effort):
                status = "gap"
                for step in [0.5**k for k in range(1, _BISECTIONS + 1)] * (effort > 0):
                    effort -= step if reaches(effort - step) else 0
                break
            if lines[effort]["seconds"] > task["max_time"]:
                status = "max-time"
                break
    kept: list[Line] = [lines[key] for key in sorted(lines) if key <= effort]
    return {
        "lines": kept,
        "times": phases(started, loaded, kept[-1]["seconds"], 0),
        "status": status,
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    try:
        print("\n" + json.dumps(climb(sys.argv[1], json.loads(sys.argv[2]))))
    except Failure as failure:
        sys.exit(f"{sys.argv[1]}: error: {failure}")
