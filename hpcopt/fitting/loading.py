"""Loading ratings to train on, and those that are held out."""

from __future__ import annotations

import itertools
from typing import Any

from hpcopt.data.options import ReadOptions
from hpcopt.data.ratings.dealing import Ratings
from hpcopt.data.ratings.pairs import Pairs
from hpcopt.data.ratings.reading import read_ratings
from hpcopt.data.reading import name_of
from hpcopt.errors import InputError
from hpcopt.parallel.threads import Team
from hpcopt.spark.ratings import read_on_executors


def load_ratings(
    source: str,
    options: ReadOptions,
    team: Team,
    adds_up: bool = False,
    test: str | None = None,
    holdout: float | None = None,
    spark: Any = None,
    partitions: int | None = None,
) -> tuple[Ratings, list[Pairs]]:
    def read(name: str) -> list[Pairs]:
        return [*itertools.chain.from_iterable(read_ratings([name], team, options))]

    held = read(test) if test else []
    if spark:
        count = partitions or spark.defaultParallelism
        ratings, more = read_on_executors(spark, source, options, count, holdout, team, adds_up)
        held += more
    else:
        runs = read(source)
        for place in range(len(runs)) if holdout else ():
            runs[place], run = runs[place].split(holdout or 0, options.seed)
            held.append(run)
        ratings = Ratings(name_of([source]), runs, team, adds_up)
    if (test or holdout) and not team.comm.any(any(run.ratings.size for run in held)):
        raise InputError(f"{test or f'the held-out part of {source}'}: has no ratings.")
    return ratings, held
