"""Early stopping ends a solve once held-out data is no longer predicted better."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from hpcopt.optimize.driver import Monitor, Outcome
from hpcopt.optimize.progress import Progress
from hpcopt.optimize.protocols import Point
from hpcopt.optimize.stopping import StopReason

Metrics = dict[str, float | None]
log = logging.getLogger(__name__)


class EarlyStopping:
    """Scores every iteration's model, and keeps the point with the least `error`.

    With a `patience`, it ends the solve after that many iterations without a better one.
    """

    def __init__(
        self,
        score: Callable[[Any], Metrics],
        error: Callable[[Metrics], float],
        patience: int | None,
    ) -> None:
        self.score, self.error, self.patience = score, error, patience
        self.least, self.waited = np.inf, 0
        self.latest: Metrics = {}
        self.best: tuple[Point, Progress] | None = None

    def watching(self, monitor: Monitor, model_at: Callable[[Point], Any]) -> Monitor:
        def callback(progress: Progress, point: Point) -> None:
            self.latest, self.waited = self.score(model_at(point)), self.waited + 1
            if self.patience and (error := self.error(self.latest)) < self.least:
                self.least, self.waited, self.best = error, 0, (point, progress)

        def interruption() -> StopReason | None:
            asked = monitor.interruption() if monitor.interruption else None
            is_spent = self.patience and self.waited >= self.patience
            return asked or (StopReason.HELD_OUT if is_spent else None)

        return replace(monitor, callbacks=[callback, *monitor.callbacks], interruption=interruption)

    def choose(self, last: Outcome) -> Outcome:
        if self.best is None or self.best[0] is last.point:
            return last
        point, then = self.best
        log.info("the held-out rows were predicted best at iteration %d", then.iteration)
        state = {name: getattr(then, name) for name in ("objective", "gradient_norm", "gap_bound")}
        reason = StopReason.HELD_OUT if last.reason.converged else last.reason
        return Outcome(point, replace(last.progress, **state), reason)
