"""This module loads the ratings to train on, and those that are held out."""

from __future__ import annotations

import itertools

from hpcopt.backends.interface import Backend
from hpcopt.backends.ratings import Ratings
from hpcopt.errors import InputError
from hpcopt.io.options import ReadOptions
from hpcopt.io.ratings.pairs import Pairs
from hpcopt.io.ratings.reader import read_ratings


def load_ratings(
    backend: Backend,
    source: str,
    options: ReadOptions,
    adds_up: bool = False,
    test: str | None = None,
    holdout: float | None = None,
) -> tuple[Ratings, list[Pairs]]:
    """Return the ratings, and this rank's part of the `test` file or of the `holdout` share."""
    held: list[Pairs] = []
    if test:
        held += itertools.chain.from_iterable(read_ratings([test], backend.workers, options))
    ratings, held_out = backend.load_ratings(source, options, adds_up, holdout)
    held += held_out
    if (test or holdout) and not backend.workers.comm.any(any(run.ratings.size for run in held)):
        raise InputError(f"{test or f'the held-out part of {source}'}: has no ratings.")
    return ratings, held
