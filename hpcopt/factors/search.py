"""A search chooses the factors and the penalty's strength that predict held-out ratings best.

For each number of factors it walks along a ladder of strengths from the best so far, for as long
as that helps. It doubles the factors for as long as that helps.
"""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from hpcopt.backends.ratings import Ratings
from hpcopt.errors import InputError
from hpcopt.factors.fit import fit_factors
from hpcopt.factors.metrics import NDCG, TOP, held_out_metrics
from hpcopt.factors.problem import Factorisation
from hpcopt.io.ratings.pairs import Pairs
from hpcopt.optimize.options import SolverOptions
from hpcopt.optimize.stopping import StopRules

log = logging.getLogger(__name__)
FACTORS = 4, 8, 16, 32, 64, 128
STRENGTHS = tuple(float(f"{m}e{power}") for power in range(-3, 3) for m in (1, 2, 5))
FIRST_STRENGTH = 0.1
_TRIAL_ITERATIONS = 20
_LEAST_GAIN = 1e-3  # Twice the factors must lower the error by this share.


class Trial(NamedTuple):
    """A trial is one fit of a search. Its score is NDCG for implicit ratings, and else RMSE."""

    problem: Factorisation
    score: float

    @property
    def error(self) -> float:
        return -self.score if self.problem.is_implicit else self.score


def search(
    ratings: Ratings,
    held_out: Sequence[Pairs],
    problem: Factorisation,
    options: SolverOptions,
    rules: StopRules,
    *,
    factors: Sequence[int] = FACTORS,
    strengths: Sequence[float] = STRENGTHS,
) -> tuple[Factorisation, list[Trial]]:
    """Return the best problem, and every trial in the order that it ran."""
    if rules.max_iter is None:
        rules = replace(rules, max_iter=_TRIAL_ITERATIONS)
    trials: dict[tuple[int, int], Trial] = {}

    def attempt(count: int, rung: int) -> Trial:
        if (count, rung) not in trials:
            tried = problem._replace(factors=count, lambda_=strengths[rung])
            trials[count, rung] = _trial(ratings, held_out, tried, options, rules)
        return trials[count, rung]

    rung = strengths.index(FIRST_STRENGTH) if FIRST_STRENGTH in strengths else 0
    best, failures = None, 0
    for count in factors:
        for move in 1, -1:
            while 0 <= rung + move < len(strengths):
                if attempt(count, rung).error <= attempt(count, rung + move).error:
                    break
                rung += move
        found = attempt(count, rung)
        if best is None or found.error < best.error - _LEAST_GAIN * abs(best.error):
            best, failures = found, 0
        else:
            failures += 1
        if failures == 2:  # One failure may be noise in the held-out ratings.
            break
    assert best is not None
    return best.problem, list(trials.values())


def _trial(
    ratings: Ratings,
    held_out: Sequence[Pairs],
    problem: Factorisation,
    options: SolverOptions,
    rules: StopRules,
) -> Trial:
    model = fit_factors(ratings, problem, options, rules, may_shard=True, announces=False).model
    metrics = held_out_metrics(model, held_out, ratings, ranked=problem.is_implicit)
    score = metrics[NDCG if problem.is_implicit else "rmse"]
    if score is None or metrics["unknown"] == metrics["rows"]:
        raise InputError(
            f"{ratings.name}: no held-out rating can judge a model, since none is of a user and an "
            "item that it knows. Hold out more, or search on more ratings."
        )
    name = f"NDCG@{TOP}" if problem.is_implicit else "RMSE"
    log.info(
        "search: %3d factors, lambda %-5g: %s %.4f", problem.factors, problem.lambda_, name, score
    )
    return Trial(problem, score)
