"""This module cross-validates along a path of penalties.

A fold is one more output of the objective, in which the held-out rows have weight zero. So the
folds share their passes over the data.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hpcopt.backends.interface import Dataset
from hpcopt.io.rows import Rows
from hpcopt.linear import auto
from hpcopt.linear.features import FeatureMap
from hpcopt.linear.fit import build_objective, cold_start, pack, penalised
from hpcopt.linear.model import LinearModel
from hpcopt.linear.offsets import OffsetColumns
from hpcopt.linear.problem import LinearProblem
from hpcopt.linear.registry import solver_for
from hpcopt.matrices.sparse import Sparse
from hpcopt.optimize.driver import Driver
from hpcopt.optimize.options import SolverOptions
from hpcopt.optimize.solve import SolveContext, solve, start_measuring
from hpcopt.optimize.stopping import DEFAULT_GAP, StopReason, StopRules
from hpcopt.supervised.affine import AffineMap
from hpcopt.supervised.folds import Folds
from hpcopt.supervised.label_map import LabelMap
from hpcopt.supervised.metrics import Metrics, Scored, metrics_of, truth_of
from hpcopt.supervised.scaling import Scaling

Array = np.ndarray
LAST_C = 1024.0


class Stage(NamedTuple):
    """A stage holds the folds' models at one strength of the penalty."""

    strength: float
    models: list[LinearModel]
    iterations: int
    reason: StopReason
    gap_bound: float | None  # of the folds' summed objective


def follow_path(
    data: Dataset,
    problem: LinearProblem,
    options: SolverOptions,
    rules: StopRules,
    strengths: Sequence[float],
    scaling: Scaling | None = None,
    may_shard: bool = False,
) -> Iterator[Stage]:
    """Fit all folds at each strength, starting from the solution at the one before.

    The rows' weights have a column for each fold, if there are several. The data set is used up,
    but its values are shared and not copied, since the caller may well keep them. With
    `may_shard`, each rank gets only its range of a wide model's features.
    """
    problem = replace(problem, c=1.0)  # The strength goes on the penalty, so the costs stay.
    features = FeatureMap.of(data, problem, LabelMap.of(problem, data), scaling)
    choice = auto.by_rules(options, features, data, SolveContext(), is_path=True)
    packed = pack(data, features, choice.options, shares_values=True)
    choice = auto.by_network(choice, features, packed)
    partitions = build_objective(packed, features, choice).partitions
    space, solver = partitions.space, solver_for(choice.options, problem)
    if rules.gap or rules.tol is None:  # The proof is of the sum, and must hold for each fold.
        rules = replace(rules, gap=(rules.gap or DEFAULT_GAP) / features.label_map.folds)

    # A new penalty leaves the loss as it is, so the points of one stage serve the next.
    cold: Any = None
    point: Any = None
    models_at = partial(features.to_models, space)
    for strength in strengths:
        penalty = 1 / strength if problem.lambda_ is None else strength
        objective, seconds = penalised(partitions, features, penalty), start_measuring(space.comm)
        cold = cold or objective.at(cold_start(partitions, features))
        point, progress, reason = solve(
            Driver(objective, solver, choice.options, rules, seconds),
            SolveContext(),
            cold=objective.adopt(cold),
            warm=point and objective.adopt(point),
            model_at=models_at,
            source=data.name,
        )
        models = [model if may_shard else model.whole() for model in models_at(point.w)]
        yield Stage(strength, models, progress.iteration, reason, progress.gap_bound)


def cross_validate(
    data: Dataset,
    problem: LinearProblem,
    options: SolverOptions,
    rules: StopRules,
    strengths: Sequence[float],
    folds: Folds,
) -> Iterator[tuple[Stage, Metrics]]:
    """Score each row by the model that has not seen it, at each strength. The data is kept."""
    scaling = Scaling(data, may_shard=True) if problem.standardize else None
    training = data.copy().changed(folds.with_training_weights)
    for stage in follow_path(training, problem, options, rules, strengths, scaling, may_shard=True):
        all_folds, columns = _side_by_side(stage.models, data), stage.models[0].offset_columns
        scored = data.row_values(partial(_held_out_scores, all_folds, columns, folds))
        yield stage, metrics_of(stage.models[0], scored)


def _side_by_side(models: list[LinearModel], data: Dataset) -> AffineMap:
    """Return the map to all folds' scores at once, which reads each row only once."""
    weights = np.concatenate([model.weights for model in models])
    intercepts = np.concatenate([model.intercepts for model in models])
    joined = replace(models[0], weights=weights, encoding=None).for_rows(data.own_blocks())
    return AffineMap(joined.ids, joined.weights.T, intercepts)


def _held_out_scores(
    all_folds: AffineMap, columns: OffsetColumns, folds: Folds, block: Rows, first_row: int
) -> Scored:
    scores = all_folds(block)
    by_fold = scores.reshape(len(block), folds.n_folds, scores.shape[1] // folds.n_folds)
    own = by_fold[np.arange(len(block)), folds.of_rows(block, first_row)]
    own += columns.of_rows(block)[:, None]
    return Scored(own[:, 0] if own.shape[1] == 1 else own, truth_of(folds.classes, block.labels))


def doubling_path(data: Dataset, problem: LinearProblem, first: float | None) -> list[float]:
    """Return strengths that double from `first` to a weak penalty.

    Without `first`, they start from a C at which the weights are still nearly zero.
    """
    rows = data.shape.rows
    if first is None:
        longest = data.shape.features if problem.standardize else max(data.gather(_longest_row))
        first = 2.0 ** np.floor(-np.log2(rows * max(longest, 1e-6)))
    c = first if problem.lambda_ is None else 1 / (first * rows)
    steps = 2.0 ** np.arange(max(0, int(np.log2(LAST_C / c))) + 1)
    return (first * steps if problem.lambda_ is None else first / steps).tolist()


def _longest_row(blocks: list[Rows]) -> float:
    """Return the squared length of the longest row."""
    longest = 0.0
    for block in blocks:
        if isinstance(features := block.features, Sparse):
            sums = np.cumsum(np.append(0, np.square(features.all_values())))[features.offsets]
            longest = np.diff(sums).max(initial=longest)
        else:
            longest = np.einsum("ij,ij->i", features, features).max(initial=longest)
    return float(longest)
