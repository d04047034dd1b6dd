"""Using held-out rows: to score a model, and to stop a solve early."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from hpcopt.data.labels import Label, labels_seen, listed, spell
from hpcopt.data.rows import Rows
from hpcopt.errors import InputError
from hpcopt.models.metrics import Metrics, evaluate, known_truths, truth_of
from hpcopt.objectives.protocols import Point
from hpcopt.parallel.threads import Team
from hpcopt.solvers.driver import Outcome, Progress, Watch
from hpcopt.solvers.stopping import StopReason
from hpcopt.spark.dataset import AnyDataset, SparkDataset

log = logging.getLogger(__name__)
Scorer = Callable[[Any], Metrics]


def scorer(test: AnyDataset, classes: list[Label] | None, team: Team) -> Scorer:
    """Refuses at once a label that the model will not know."""
    if not isinstance(test, SparkDataset):
        truths = known_truths(classes, test, team.comm)
        return lambda model: evaluate(
            model, team.threads.map(model.scores, test.blocks), truths, team.comm
        )
    for seen in test.gather(labels_seen) if classes else ():
        for label in sorted({*map(spell, seen)} - {*map(spell, classes or [])}):
            raise InputError(
                f"{test.name}: the label {label} is not one of the training labels "
                f"({listed(classes or [])})."
            )

    def score(model: Any) -> Metrics:
        pairs = [pair for share in test.gather(partial(_scored, model)) for pair in share]
        return evaluate(model, [s for s, _ in pairs], [t for _, t in pairs], team.comm)

    return score


def _scored(model: Any, blocks: list[Rows]) -> list[tuple[np.ndarray, np.ndarray]]:
    return [(model.scores(block), truth_of(model.labels, block.labels)) for block in blocks]


class Referee:
    """Scores every iteration's model, and keeps the point with the least `error`.

    With a `patience`, it ends the solve after that many iterations without a better one.
    """

    def __init__(
        self, score: Scorer, error: Callable[[Metrics], float], patience: int | None
    ) -> None:
        self.score, self.error, self.patience = score, error, patience
        self.least, self.waited = np.inf, 0
        self.latest: Metrics = {}
        self.best: tuple[Point, Progress] | None = None

    def watching(self, watch: Watch, model_at: Callable[[Point], Any]) -> Watch:
        def monitor(progress: Progress, point: Point) -> None:
            self.latest, self.waited = self.score(model_at(point)), self.waited + 1
            if self.patience and (error := self.error(self.latest)) < self.least:
                self.least, self.waited, self.best = error, 0, (point, progress)

        def interruption() -> StopReason | None:
            asked = watch.interruption() if watch.interruption else None
            is_spent = self.patience and self.waited >= self.patience
            return asked or (StopReason.HELD_OUT if is_spent else None)

        return replace(watch, monitors=[monitor, *watch.monitors], interruption=interruption)

    def choose(self, last: Outcome) -> Outcome:
        if self.best is None or self.best[0] is last.point:
            return last
        point, then = self.best
        log.info("the held-out rows were predicted best at iteration %d", then.iteration)
        state = {name: getattr(then, name) for name in ("objective", "gradient_norm", "gap_bound")}
        reason = StopReason.HELD_OUT if last.reason.converged else last.reason
        return Outcome(point, replace(last.progress, **state), reason)
