"""One contender's result: from a process that we start, or from an existing trace."""

from __future__ import annotations

import json
import math
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hpcopt.errors import InputError
from hpcopt.io.text.streams import TextStream
from hpcopt.parallel.mpirun import launcher_line

Line = dict[str, Any]
_SLOW_COMPILING = 2.0  # seconds; loading kernels from the cache takes less
_GRACE = 10.0  # seconds between asking a process to end and ending it


@dataclass
class Run:
    method: str
    backend: str = ""
    ranks: int | None = None
    lines: list[Line] = field(default_factory=list)  # as in a trace
    times: dict[str, float] = field(default_factory=dict)  # the whole run's seconds, by phase
    status: str = ""
    failed: bool = False

    @property
    def name(self) -> str:
        unit = {"mpi": "rank", "spark": "Spark partition"}.get(self.backend)
        return (
            f"{self.method}, {self.ranks} {unit}{'s' * (self.ranks != 1)}" if unit else self.method
        )

    def first_within(self, optimum: float, gap: float) -> Line | None:
        return next((line for line in self.lines if line["objective"] <= optimum * (1 + gap)), None)


def run_hpcopt(run: Run, command: str, arguments: Sequence[str], timeout: float) -> Run:
    """Fills in `run`. A first run that had to compile kernels is repeated."""
    with tempfile.TemporaryDirectory(prefix=".compare-", dir=".") as folder:
        trace, summary, model = (os.path.join(folder, name) for name in ("t", "s", "m.h5"))
        line = [sys.executable, "-m", f"hpcopt.{command}", "-q", "--threads", "1"]
        line += ["--trace", trace, "--json", summary, *arguments, model]
        try:
            if run.backend == "mpi" and run.ranks and run.ranks > 1:
                line = [*launcher_line(run.ranks), *line]
            for _ in range(2):
                _, seconds = execute(line, timeout)
                report = json.loads(Path(summary).read_text())
                if report["compile_seconds"] < _SLOW_COMPILING:
                    break
        except (InputError, ChildProcessError) as error:
            run.status, run.failed = str(error), True
            return run
        run.lines, run.status = read_trace(trace).lines, report["stop_reason"]
    load, solve, waiting = (report[f"{name}_seconds"] for name in ("load", "solve", "comm"))
    run.times = phases(seconds - load - solve, load, solve - waiting, waiting)
    return run


def run_peer(name: str, task: dict[str, Any], timeout: float) -> Run:
    line = [sys.executable, "-m", "hpcopt.comparison.ladder", name, json.dumps(task)]
    try:
        found = json.loads(execute(line, timeout)[0].splitlines()[-1])
    except ChildProcessError as error:
        return Run(name, status=str(error), failed=True)
    return Run(name, "peer", task["cores"], found["lines"], found["times"], found["status"])


def phases(*seconds: float) -> dict[str, float]:
    names = "start-up", "loading", "computing", "communicating"
    return {name: max(0.0, value) for name, value in zip(names, seconds, strict=True)}


def execute(line: Sequence[str], timeout: float) -> tuple[str, float]:
    """Its output and its seconds. A failure is raised with the process's own last word."""
    start = time.perf_counter()
    pipes: dict[str, Any] = {
        "stdout": subprocess.PIPE,
        "stderr": subprocess.PIPE,
        "errors": "replace",
    }
    with subprocess.Popen(
        line, stdin=subprocess.DEVNULL, start_new_session=True, **pipes
    ) as process:
        try:
            output, errors = process.communicate(timeout=timeout)
        except subprocess.TimeoutExpired:
            raise ChildProcessError(f"no end after {timeout:g} s; raise --timeout") from None
        finally:
            for ending in (signal.SIGTERM, signal.SIGKILL) if process.poll() is None else ():
                with suppress(ProcessLookupError, subprocess.TimeoutExpired):
                    os.killpg(process.pid, ending)
                    process.wait(_GRACE)
    if process.returncode:
        ours = [
            text.partition(": error: ")[2] for text in errors.splitlines() if ": error: " in text
        ]
        last = errors.strip().splitlines()[-1:] or [f"ended with exit code {process.returncode}"]
        raise ChildProcessError((ours or last)[0])
    return output, time.perf_counter() - start


def read_trace(path: str) -> Run:
    """A last line that a killed run left unfinished is dropped."""
    texts, lines = b"".join(TextStream(path).chunks).split(b"\n"), []
    for number, text in enumerate(texts, 1):
        try:
            if text.strip():
                lines.append(_checked(json.loads(text)))
        except (ValueError, TypeError, KeyError):
            if number < len(texts) or not lines:
                raise InputError(
                    f"{path}, line {number}: is no line of a trace, which is a JSON object with "
                    "the numbers 'seconds' and 'objective'."
                ) from None
    if not lines:
        raise InputError(f"{path}: this trace has no lines.")
    return Run(path, "trace", lines=lines, status="trace")


def _checked(line: Any) -> Line:
    def numbers(items: Any) -> Line:
        return {
            k: v for k, v in dict(items).items() if isinstance(v, int | float) and math.isfinite(v)
        }

    kept = numbers(line) | {"test": numbers(dict(line).get("test") or {})}
    return kept | {name: kept[name] for name in ("seconds", "objective")}
