"""A run is one contender's result, from a process that we start or from an existing trace."""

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

from hpcopt.backends.interface import Backend
from hpcopt.errors import InputError
from hpcopt.io.text.streams import TextStream
from hpcopt.parallel.mpirun import escaped
from hpcopt.wording import counted

Line = dict[str, Any]
FROM_ITS_FRAME = "auto, from MLlib's DataFrame"  # hpcopt's own run in that peer's process
_SLOW_COMPILING = 2.0  # seconds; loading kernels from the cache takes less
_GRACE = 10.0  # seconds between asking a process to end and ending it


@dataclass
class Run:
    """A run holds a contender's points, and how it has ended."""

    method: str
    backend: type[Backend] | None = None  # None for a peer or a trace
    ranks: int = 1
    lines: list[Line] = field(default_factory=list)  # as in a trace
    times: dict[str, float] = field(default_factory=dict)  # the whole run's seconds, by phase
    status: str = ""
    failed: bool = False
    summary: dict[str, Any] = field(default_factory=dict)  # of one of hpcopt's commands

    @property
    def is_ours(self) -> bool:
        return self.backend is not None or self.method == FROM_ITS_FRAME

    @property
    def full_name(self) -> str:
        return f"hpcopt ({self.name})" if self.is_ours else self.name

    @property
    def name(self) -> str:
        if self.backend is None:
            return self.method
        return f"{self.method}, {counted(self.ranks, self.backend.worker)}"

    def first_within(self, optimum: float, gap: float) -> Line | None:
        return next((line for line in self.lines if line["objective"] <= optimum * (1 + gap)), None)


def run_hpcopt(
    run: Run, command: str, arguments: Sequence[str], master: str | None, timeout: float
) -> Run:
    """Run a command on the run's back end, and fill the run in.

    A first run that had to compile kernels is repeated.
    """
    assert run.backend
    with tempfile.TemporaryDirectory(prefix=".compare-", dir=".") as folder:
        trace, summary, model = (os.path.join(folder, name) for name in ("t", "s", "m.h5"))
        try:
            launcher, options = run.backend.launch(run.ranks, master)
            line = [*launcher, sys.executable, "-m", f"hpcopt.{command}", "-q", "--threads=1"]
            words = [*options, "--trace", trace, "--json", summary, *arguments, model]
            line += map(escaped, words)
            for _ in range(2):
                _, seconds = execute(line, timeout)
                report = json.loads(Path(summary).read_text())
                if report["compile_seconds"] < _SLOW_COMPILING:
                    break
        except (InputError, ChildProcessError) as error:
            run.status, run.failed = str(error), True
            return run
        run.lines, run.status = read_trace(trace).lines, report["stop_reason"]
    run.summary = report
    load, solve, waiting = (report[f"{name}_seconds"] for name in ("load", "solve", "comm"))
    run.times = phases(seconds - load - solve, load, solve - waiting, waiting)
    return run


def run_peer(name: str, task: dict[str, Any], timeout: float) -> list[Run]:
    """Return the runs of a peer, and of any contender that is timed beside it."""
    line = [sys.executable, "-m", "hpcopt.comparison.ladder", name, json.dumps(task)]
    try:
        results = json.loads(execute(line, timeout)[0].splitlines()[-1])
    except ChildProcessError as error:
        return [Run(name, status=str(error), failed=True)]
    return [Run(method, **fields) for method, fields in results.items()]


def phases(
    start_up: float, loading: float, computing: float, communicating: float
) -> dict[str, float]:
    """Return a run's seconds by phase. One that is found as a difference may come out below 0."""
    seconds = {"start-up": start_up, "loading": loading}
    seconds |= {"computing": computing, "communicating": communicating}
    return {name: max(0.0, value) for name, value in seconds.items()}


def execute(line: Sequence[str], timeout: float) -> tuple[str, float]:
    """Return a process's output and seconds. A failure is raised with its own last word."""
    start = time.perf_counter()
    with subprocess.Popen(
        line,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        errors="replace",
        start_new_session=True,
    ) as process:
        try:
            output, errors = process.communicate(timeout=timeout)
        except subprocess.TimeoutExpired:
            raise ChildProcessError(f"no end after {timeout:g} s; raise --timeout") from None
        finally:
            _end(process)
    if process.returncode:
        ours = [
            text.partition(": error: ")[2] for text in errors.splitlines() if ": error: " in text
        ]
        last = errors.strip().splitlines()[-1:] or [f"ended with exit code {process.returncode}"]
        raise ChildProcessError((ours or last)[0])
    return output, time.perf_counter() - start


def _end(process: subprocess.Popen[str]) -> None:
    """End a process that is still running, with all that it has started."""
    if process.poll() is None:
        for ending in signal.SIGTERM, signal.SIGKILL:
            with suppress(ProcessLookupError, subprocess.TimeoutExpired):
                os.killpg(process.pid, ending)
                process.wait(_GRACE)


def read_trace(path: str) -> Run:
    """Read a trace, without a last line that a killed run has left unfinished."""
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
    return Run(path, lines=lines, status="trace")


def _checked(line: Any) -> Line:
    """Return a line's finite numbers. One without seconds or an objective raises KeyError."""

    def numbers(items: Any) -> Line:
        return {
            k: v for k, v in dict(items).items() if isinstance(v, int | float) and math.isfinite(v)
        }

    kept = numbers(line) | {"test": numbers(dict(line).get("test") or {})}
    return kept | {name: kept[name] for name in ("seconds", "objective")}
