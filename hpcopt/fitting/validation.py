"""Cross-validation along a path of penalties. The folds share their passes over the data.

A fold is one more output of the objective, in which the held-out rows have weight zero.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from hpcopt.data.dataset import Dataset
from hpcopt.data.labels import Label, class_numbers
from hpcopt.data.lots import scrambled
from hpcopt.data.rows import Rows, Sparse
from hpcopt.errors import InputError
from hpcopt.fitting.labelling import Labelling
from hpcopt.fitting.problem import Problem
from hpcopt.fitting.scaling import Scaling
from hpcopt.fitting.setup import Setup
from hpcopt.fitting.solving import Course, solve
from hpcopt.kernels.jit import clock
from hpcopt.models.linear import LinearModel
from hpcopt.models.metrics import Metrics, evaluate, truth_of
from hpcopt.parallel.threads import Team
from hpcopt.solvers.driver import Driver
from hpcopt.solvers.settings import Settings
from hpcopt.solvers.stopping import StopReason, StopRules

Array = np.ndarray
LAST_C = 1024.0


class Stage(NamedTuple):
    """The folds' models at one strength."""

    strength: float
    models: list[LinearModel]
    iterations: int
    reason: StopReason


def follow_path(
    data: Dataset,
    team: Team,
    problem: Problem,
    settings: Settings,
    rules: StopRules,
    strengths: Sequence[float],
    scaling: Scaling | None = None,
) -> Iterator[Stage]:
    """The rows' weights have a column for each fold. Each solve starts from the last ones' ends."""
    problem = replace(problem, c=1.0)
    setup = Setup(data, team, problem, Labelling.of(problem, data), settings, scaling=scaling)
    if rules.gap or rules.tol is None:  # The proof is of the sum, and must hold for each fold.
        rules = replace(rules, gap=(rules.gap or 1e-6) / setup.labelling.folds)
    w = None
    for strength in strengths:
        penalty, start = 1 / strength if problem.lambda_ is None else strength, clock()
        seconds = partial(lambda start: clock() - start, start)
        driver = Driver(setup.objective(penalty), setup.settings, rules, seconds)
        cold = setup.space.zeros()
        point, progress, reason = solve(driver, Course(), cold, w, setup.models, data.name)
        w = point.w
        yield Stage(strength, setup.models(w), progress.iteration, reason)


def cross_validate(
    data: Dataset,
    team: Team,
    problem: Problem,
    settings: Settings,
    rules: StopRules,
    strengths: Sequence[float],
    folds: int,
    classes: list[Label] | None,
) -> Iterator[tuple[Stage, Metrics]]:
    """Each row is predicted by the model that has not seen it. The data is left as it is."""
    if folds > data.shape.rows:
        raise InputError(f"{data.name}: has {data.shape.rows:,} rows, too few for {folds} folds.")
    numbers = stratify(data, classes, folds, settings.seed)
    trained = [
        replace(block, weights=block.all_weights()[:, None] * (mine[:, None] != np.arange(folds)))
        for block, mine in zip(data.blocks, numbers, strict=True)
    ]
    held = [
        (fold, block.take(np.flatnonzero(mine == fold)))
        for block, mine in zip(data.blocks, numbers, strict=True)
        for fold in np.unique(mine)
    ]
    truths = [truth_of(classes, rows.labels) for _, rows in held]
    scaling = Scaling(data) if problem.standardize else None
    path = follow_path(
        replace(data, blocks=trained), team, problem, settings, rules, strengths, scaling
    )
    for stage in path:
        scores = team.threads.map(partial(_scores, stage.models), held)
        yield stage, evaluate(stage.models[0], scores, truths, team.comm)


def _scores(models: list[LinearModel], held: tuple[int, Rows]) -> Array:
    return models[held[0]].scores(held[1])


def stratify(data: Dataset, classes: list[Label] | None, folds: int, seed: int) -> list[Array]:
    """Each row's fold, the same however the rows are dealt.

    The rows are lined up by class, and each run of `folds` rows is dealt from a random fold on.
    """
    count = len(classes or [0])
    numbers = [
        class_numbers(block.labels, classes) if classes else np.zeros(len(block), np.intp)
        for block in data.blocks
    ]
    mine = {
        start: np.bincount(n, minlength=count)
        for start, n in zip(data.starts, numbers, strict=True)
        if n.size
    }
    counts = {start: n for theirs in data.comm.gather(mine) for start, n in theirs.items()}
    table = np.array([counts[start] for start in sorted(counts)]).T
    ends = np.cumsum(table).reshape(table.shape)
    firsts = dict(zip(sorted(counts), (ends - table).T, strict=True))
    assigned = []
    for start, own in zip(data.starts, numbers, strict=True):
        places, order = np.empty(own.size, np.int64), np.argsort(own, kind="stable")
        if own.size:
            shifts = firsts[start] - (np.cumsum(counts[start]) - counts[start])
            places[order] = np.arange(own.size) + shifts[own[order]]
        assigned.append((places + scrambled(places // folds, seed)) % folds)
    return assigned


def doubling_path(data: Dataset, problem: Problem, first: float | None) -> list[float]:
    """From `first`, or from a C at which the weights are still nearly zero, to a weak penalty."""
    rows = data.shape.rows
    if first is None:
        longest = data.shape.features if problem.standardize else max(data.gather(_longest_row))
        first = 2.0 ** np.floor(-np.log2(rows * max(longest, 1e-6)))
    c = first if problem.lambda_ is None else 1 / (first * rows)
    steps = 2.0 ** np.arange(max(0, int(np.log2(LAST_C / c))) + 1)
    return (first * steps if problem.lambda_ is None else first / steps).tolist()


def _longest_row(blocks: list[Rows]) -> float:
    """Its squared length."""
    longest = 0.0
    for block in blocks:
        if isinstance(features := block.features, Sparse):
            sums = np.cumsum(np.append(0, np.square(features.all_values())))[features.offsets]
            longest = np.diff(sums).max(initial=longest)
        else:
            longest = np.einsum("ij,ij->i", features, features).max(initial=longest)
    return float(longest)
