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
    """Early stopping scores each iteration's model, and keeps the point with the least `error`.

    It ends the solve after `patience` iterations without a better one. Without a patience it only
    scores, and `latest` holds the metrics for the progress lines.
    """

    def __init__(
        self,
        score: Callable[[Any], Metrics],
        error: Callable[[Metrics], float],
        patience: int | None,
    ) -> None:
        self.score, self.error, self.patience = score, error, patience
        self.least_error = np.inf
        self.iterations_since_best = 0
        self.latest: Metrics = {}
        self.best: tuple[Point, Progress] | None = None

    def attached_to(self, monitor: Monitor, model_at: Callable[[Point], Any]) -> Monitor:
        """Return a monitor that scores each point first, and stops when the patience runs out."""

        def callback(progress: Progress, point: Point) -> None:
            self.latest = self.score(model_at(point))
            self.iterations_since_best += 1
            if self.patience and (error := self.error(self.latest)) < self.least_error:
                self.least_error = error
                self.iterations_since_best = 0
                self.best = point, progress

        def has_had_enough() -> bool:
            return bool(self.patience and self.iterations_since_best >= self.patience)

        callbacks = [callback, *monitor.callbacks]
        return replace(monitor, callbacks=callbacks, has_had_enough=has_had_enough)

    def choose(self, last: Outcome) -> Outcome:
        """Return the outcome at the best point, with the cost of the whole solve."""
        if self.best is None or self.best[0] is last.point:
            return last
        point, best = self.best
        log.info("the held-out rows were predicted best at iteration %d", best.iteration)
        progress = replace(
            last.progress,
            objective=best.objective,
            gradient_norm=best.gradient_norm,
            gap_bound=best.gap_bound,
        )
        reason = StopReason.HELD_OUT if last.reason.converged else last.reason
        return Outcome(point, progress, reason)
