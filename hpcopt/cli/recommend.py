"""List a user's best items, one a line with its score. With several users, a line starts with one.

  hpcopt recommend model.h5 --user 42 --top 10 --ratings ratings.csv

A user who is in --ratings and not in the model is folded in from those ratings.
"""

from __future__ import annotations

import argparse
import logging
from collections import defaultdict
from typing import Any

import numpy as np

from hpcopt.backends.ratings import ITEMS, USERS
from hpcopt.cli.options.parser import Parser, at_least_one
from hpcopt.cli.options.reading import add_file_options, add_rating_columns, read_options
from hpcopt.errors import InputError
from hpcopt.factors.model import FactorModel
from hpcopt.io.options import LabelRule
from hpcopt.io.ratings.pairs import Ids, id_text
from hpcopt.io.ratings.reader import read_ratings
from hpcopt.model_files import load_model
from hpcopt.parallel.threads import Workers

log = logging.getLogger(__name__)


def add_options(parser: Parser) -> None:
    parser.usage = "%(prog)s [options] MODEL --user ID"
    add, who = parser.add_argument, parser.add_mutually_exclusive_group(required=True).add_argument
    add("model", metavar="MODEL", help="written by factorize")
    who("--user", type=id_text, action="append", metavar="ID", help="may be repeated")
    who("--all-users", action="store_true", help="those of the model")
    add("--top", type=at_least_one, default=10, metavar="N", help="how many items (default: 10)")
    add("--ratings", metavar="FILE", help="leave out the items that a user has rated there")
    add_rating_columns(parser)
    add_file_options(parser)


def run(options: argparse.Namespace, workers: Workers) -> None:
    if workers.comm.size > 1:
        raise InputError("recommend runs as one process.")
    model = load_model(options.model)
    if not isinstance(model, FactorModel):
        raise InputError(f"{options.model}: is no factorisation. For its predictions, use predict.")
    users = model.ids[USERS] if options.all_users else Ids([*dict.fromkeys(options.user)])
    rated: dict[str, Any] = _ratings_of(users, options, workers) if options.ratings else {}
    for user, place in zip(users.texts, model.ids[USERS].find(users.texts), strict=True):
        theirs = rated.get(user, {})
        if place < 0:
            theirs = {item: _combined(ratings, model) for item, ratings in theirs.items()}
        if place < 0 and (model.ids[ITEMS].find([*theirs]) >= 0).any():
            log.info("the user %s is new, and folded in from %s", user, options.ratings)
        elif place < 0:
            log.warning("the user %s is unknown, and gets the average user's items", user)
        start = f"{user}\t" * (len(users) > 1)
        print(
            "".join(
                f"{start}{item}\t{score:.6g}\n"
                for item, score in model.recommend(user, options.top, theirs)
            ),
            end="",
        )


def _combined(ratings: list[float], model: FactorModel) -> float:
    """As in training. A pair without a rating is one click, or for explicit ratings no news."""
    if model.problem.alpha is None:
        return float(np.mean(ratings))
    return float(np.nan_to_num(ratings, nan=1.0).sum())


def _ratings_of(
    users: Ids, options: argparse.Namespace, workers: Workers
) -> dict[str, dict[str, list[float]]]:
    found: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    for runs in read_ratings([options.ratings], workers, read_options(options, LabelRule.OPTIONAL)):
        for run in runs:
            who, what, ratings = run.take(run.users.places_in(users) >= 0)
            for user, item, rating in zip(
                who.codes.tolist(), what.codes.tolist(), ratings.tolist(), strict=True
            ):
                found[who.texts[user]][what.texts[item]].append(rating)
    return found
