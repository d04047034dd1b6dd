"""List a user's best items, one a line with its score. With several users, a line starts with one.

  hpcopt recommend model.h5 --user 42 --top 10 --ratings ratings.csv
  mpirun -n 4 python -m hpcopt.recommend model.h5 --all-users --output lists.parquet
  hpcopt recommend model.h5 --similar-items 1

A user who is in --ratings and not in the model is folded in from those ratings.
"""

from __future__ import annotations

import argparse
import logging
from collections.abc import Iterator

import numpy as np

from hpcopt.backends.ratings import ITEMS, USERS, Triples
from hpcopt.cli.options.parser import Parser, at_least_one
from hpcopt.cli.options.reading import add_file_options, add_rating_columns, read_options
from hpcopt.errors import InputError
from hpcopt.factors.lists.id_files import read_id_list
from hpcopt.factors.lists.output import as_cells, check_lists_name, print_lists, save_lists
from hpcopt.factors.lists.ranking import Lists, Queries, Ranker
from hpcopt.factors.model import FactorModel
from hpcopt.io.options import LabelRule
from hpcopt.io.output import check_outputs
from hpcopt.io.ratings.pairs import Ids, id_text
from hpcopt.io.ratings.reader import read_ratings
from hpcopt.io.reading import find_files
from hpcopt.model_files import load_model
from hpcopt.parallel.threads import Workers

Array = np.ndarray
log = logging.getLogger(__name__)
_ENTRIES_AT_ONCE = 1 << 18  # on each rank
_MOST_NAMED = 10  # new or unknown users; more are counted


def add_options(parser: Parser) -> None:
    parser.usage = "%(prog)s [options] MODEL --user ID"
    add = parser.add_argument
    add("model", metavar="MODEL", help="a model that factorize has written")

    add_one_of = parser.add_mutually_exclusive_group(required=True).add_argument
    add_one_of(
        "--user",
        type=id_text,
        action="append",
        metavar="ID",
        help="list for this user; may be repeated",
    )
    add_one_of("--users", metavar="FILE", help="the users in this file, one a line")
    add_one_of("--all-users", action="store_true", help="list for all the model's users")
    for name in "items", "users":
        add_one_of(
            f"--similar-{name}",
            type=id_text,
            nargs="*",
            metavar="ID",
            help=f"list the {name} nearest to these, or to each of the model's",
        )

    add("--top", type=at_least_one, default=10, metavar="N", help="how many items (default: 10)")
    add("--ratings", metavar="FILE", help="leave out the items that a user has rated there")
    add("--include-seen", action="store_true", help="list the items that a user has seen, too")
    add("--candidates", metavar="FILE", help="list only the ids in this file, one a line")
    add("--exclude", metavar="FILE", help="never list the ids in this file, one a line")
    add("--output", metavar="FILE", help="write a .csv, .tsv or .parquet table, and print nothing")
    add_rating_columns(parser)
    add_file_options(parser)


def run(options: argparse.Namespace, workers: Workers) -> None:
    comm = workers.comm
    rating_files = find_files([options.ratings], comm) if options.ratings else []
    with comm.together():
        if options.output and comm.is_root:
            check_lists_name(options.output)
            id_files = options.users, options.candidates, options.exclude
            check_outputs([options.output], [options.model, *rating_files, *id_files])
        model = load_model(options.model)
    if not isinstance(model, FactorModel):
        raise InputError(f"{options.model}: is no factorisation. For its predictions, use predict.")

    if options.similar_items is not None:
        owner_side, listed_side, given = ITEMS, ITEMS, options.similar_items
    elif options.similar_users is not None:
        owner_side, listed_side, given = USERS, USERS, options.similar_users
    else:
        owner_side, listed_side = USERS, ITEMS
        given = _read_ids(options.users, model.ids[USERS], workers) or options.user
    owners = Ids(list(dict.fromkeys(given))) if given else model.ids[owner_side]
    candidates = _read_ids(options.candidates, model.ids[listed_side], workers)
    exclude = _read_ids(options.exclude, model.ids[listed_side], workers, may_be_empty=True)

    name = ("user", "item")[owner_side]
    if owner_side == listed_side:
        if options.ratings:
            raise InputError(f"--ratings does not apply to --similar-{name}s.")
        ranker, queries = model.neighbours(owner_side, owners, candidates, exclude)
        header = name, "rank", f"similar_{name}", "score"
    else:
        ranker = model.ranker(candidates, exclude)
        queries = _user_queries(model, owners, options, workers)
        header = Lists._fields

    owner_ids = as_cells(model.typed_ids(owner_side, owners), options.output)
    listed_ids = as_cells(model.ids[listed_side].array, options.output)
    batches = _batches(ranker, queries, options.top, owner_ids, listed_ids, workers)
    if options.output:
        save_lists(batches, comm, options.output, header)
    else:
        print_lists(batches, comm, with_owners=len(owners) > 1)


def _batches(
    ranker: Ranker, queries: Queries, top: int, owners: Array, listed: Array, workers: Workers
) -> Iterator[Lists]:
    """Yield this rank's lists for each round, in which the ranks take the next owners in order."""
    comm = workers.comm
    per_round = comm.size * max(1, _ENTRIES_AT_ONCE // min(top, listed.size))
    for start in range(0, owners.size, per_round):
        in_round = np.arange(start, min(start + per_round, owners.size))
        rows = np.array_split(in_round, comm.size)[comm.rank]
        places, scores = ranker.best(queries.take(rows), top, workers.threads)
        yield Lists.of(owners[rows], listed, places, scores)


def _user_queries(
    model: FactorModel, users: Ids, options: argparse.Namespace, workers: Workers
) -> Queries:
    """Return the users' queries, and say what a reader should know about their lists."""
    places = model.ids[USERS].find(users.texts)
    rated = _read_rated(model, users, options, workers) if options.ratings else None
    has_ratings = np.zeros(len(users), bool)
    if rated is not None:
        has_ratings[rated[USERS]] = True

    new = [users.texts[row] for row in np.flatnonzero((places < 0) & has_ratings).tolist()]
    unknown = [users.texts[row] for row in np.flatnonzero((places < 0) & ~has_ratings).tolist()]
    for user in new[:_MOST_NAMED]:
        log.info("the user %s is new, and folded in from %s", user, options.ratings)
    for user in unknown[:_MOST_NAMED]:
        log.warning("the user %s is unknown, and gets the average user's items", user)
    if len(unknown) > _MOST_NAMED:
        log.warning("so do %d more unknown users", len(unknown) - _MOST_NAMED)
    knows_seen = model.seen is not None or has_ratings.any()
    if not (knows_seen or options.include_seen) and (places >= 0).any():
        cause = f"{options.ratings} has no rating of these users, so " if options.ratings else ""
        log.warning(
            "%sa list may hold items that its user has already seen. To leave them out, give "
            "--ratings FILE, or factorize with --keep-seen.",
            cause,
        )
    if not model.problem.is_implicit:
        log.info("this model predicts ratings. A model fitted with --implicit makes better lists.")
    return model.queries(places, rated, options.include_seen)


def _read_rated(
    model: FactorModel, users: Ids, options: argparse.Namespace, workers: Workers
) -> Triples:
    """Return the ratings of these users in --ratings, on every rank."""
    found = [(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0))]
    for runs in read_ratings([options.ratings], workers, read_options(options, LabelRule.OPTIONAL)):
        found += [model.known_ratings(run, users) for run in runs]
    rows, items, ratings = (
        workers.comm.concatenate(np.concatenate(column)) for column in zip(*found, strict=True)
    )
    return rows, items, ratings


def _read_ids(
    path: str | None, known: Ids, workers: Workers, may_be_empty: bool = False
) -> list[str] | None:
    """Return the ids in a text file, one a line, without any header such as `item_id`."""
    if path is None:
        return None
    ids: list[str] = []
    with workers.comm.together():
        if workers.comm.is_root:
            ids = read_id_list(path, known)
            if not (ids or may_be_empty):
                raise InputError(f"{path}: has no ids.")
    return workers.comm.broadcast(ids)
