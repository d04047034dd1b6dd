"""A running solve reports its progress on a terminal or in a log, and in the trace file."""

from __future__ import annotations

import json
import math
import os
import shutil
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from typing import IO, Any

from hpcopt.errors import OutputError
from hpcopt.optimize.progress import Progress
from hpcopt.optimize.protocols import Point

_BAR = 16  # characters


class Display:
    """The display redraws one line on a terminal, and prints plain lines anywhere else.

    On a terminal, a bar fills as the proof nears `gap`.
    """

    def __init__(self, gap: float | None) -> None:
        self.gap = gap
        self.on_terminal = sys.stderr.isatty()
        self.shown_at = -math.inf

    def __call__(self, progress: Progress, point: Point) -> None:
        """Show an iteration, unless the last one was shown only a moment ago."""
        # A log gets the first iterations, and then a line a second.
        pause_in_log = 0.0 if progress.iteration <= 10 else 1.0
        pause = 0.1 if self.on_terminal else pause_in_log
        if progress.seconds - self.shown_at < pause:
            return
        self.shown_at = progress.seconds
        bound = progress.gap_bound
        measure = (
            f"gradient {progress.gradient_norm:.2e}" if bound is None else f"gap <= {bound:.2e}"
        )
        line = (
            f"iteration {progress.iteration:<4} objective {progress.objective:<16.10g} "
            f"{measure:17} {progress.seconds:7.2f} s"
        )
        if self.on_terminal:
            line = (line + self._bar(bound))[: shutil.get_terminal_size().columns - 1]
            print(f"\r{line}\x1b[K", end="", file=sys.stderr, flush=True)
        else:
            print(line, file=sys.stderr, flush=True)

    def close(self) -> None:
        """Erase the line from a terminal."""
        if self.on_terminal:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)

    def _bar(self, bound: float | None) -> str:
        """Return a bar that shows how many of the gap's digits have been proved."""
        if not self.gap or self.gap >= 1:
            return ""
        share = 0.0 if bound is None else math.log(max(bound, self.gap)) / math.log(self.gap)
        return f" [{'#' * round(_BAR * max(0.0, share)):{_BAR}}]"


class Trace:
    """A trace gets one JSON line for each iteration, at once, so that it can be followed."""

    def __init__(self, path: str, test: Callable[[], Any] | None = None) -> None:
        """`test` gives the latest held-out metrics."""
        self.path, self.test = path, test
        self.file: IO[str] | None = None

    def __call__(self, progress: Progress, point: Point) -> None:
        """Write an iteration's line, opening the file for the first."""
        try:
            self.file = self.file or self._open(progress.iteration)
            line = asdict(progress) | ({"test": self.test()} if self.test else {})
            print(json.dumps(line), file=self.file, flush=True)
        except OSError as error:
            raise OutputError(f"{self.path}: not written: {error.strerror}.") from None

    def _open(self, iteration: int) -> IO[str]:
        """Open the file to write. A resumed run keeps the lines from before its checkpoint."""
        if iteration == 0 or not os.path.isfile(self.path):
            return open(self.path, "w")
        with open(self.path, "r+b") as file:
            kept = 0
            with suppress(ValueError, KeyError, TypeError):
                for line in file:
                    if not line.endswith(b"\n") or json.loads(line)["iteration"] >= iteration:
                        break
                    kept += len(line)
            file.truncate(kept)
        return open(self.path, "a")

    def close(self) -> None:
        with suppress(OSError):  # Every line was flushed, and any failure reported then.
            if self.file:
                self.file.close()
