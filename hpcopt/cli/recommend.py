"""List a user's best items, one a line with its score. With several users, a line starts with one.

  hpcopt recommend model.h5 --user 42 --top 10 --ratings ratings.csv
  mpirun -n 4 python -m hpcopt.recommend model.h5 --all-users --output lists.parquet
  hpcopt recommend model.h5 --similar-items 1

A user who is in --ratings and not in the model is folded in from those ratings.
"""

from __future__ import annotations

import argparse
import logging
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from hpcopt.backends.ratings import ITEMS, USERS
from hpcopt.cli.options.parser import Parser, at_least_one
from hpcopt.cli.options.reading import add_file_options, add_rating_columns, read_options
from hpcopt.errors import InputError
from hpcopt.factors.lists.id_files import read_id_list
from hpcopt.factors.lists.on_ranks import best_on_ranks
from hpcopt.factors.lists.output import check_lists_name, print_lists, save_lists
from hpcopt.factors.lists.ranking import Lists, Queries, Ranker
from hpcopt.factors.model import FactorModel
from hpcopt.factors.owners import Owners, Rated
from hpcopt.io.options import LabelRule
from hpcopt.io.output import check_outputs
from hpcopt.io.ratings.pairs import Ids, Pairs, id_text
from hpcopt.io.ratings.reader import read_ratings
from hpcopt.io.reading import find_files
from hpcopt.model_files import load_on_ranks
from hpcopt.parallel.communicator import Communicator
from hpcopt.parallel.threads import Workers

Array = np.ndarray
log = logging.getLogger(__name__)
_ENTRIES_AT_ONCE = 1 << 18
_LEAST_ENTRIES = 10  # of a list, as which its query counts too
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
    model = load_on_ranks(options.model, comm)
    if not isinstance(model, FactorModel):
        raise InputError(f"{options.model}: is no factorisation. For its predictions, use predict.")

    if options.similar_items is not None:
        owner_side, listed_side, given = ITEMS, ITEMS, options.similar_items
    elif options.similar_users is not None:
        owner_side, listed_side, given = USERS, USERS, options.similar_users
    else:
        owner_side, listed_side = USERS, ITEMS
        given = _read_ids(options.users, model, USERS, comm) or options.user
    owners = Owners.of(model, owner_side, given)
    candidates = _read_ids(options.candidates, model, listed_side, comm)
    exclude = _read_ids(options.exclude, model, listed_side, comm, may_be_empty=True)

    name = ("user", "item")[owner_side]
    queries: Callable[[Array], Queries]
    if owner_side == listed_side:
        if options.ratings:
            raise InputError(f"--ratings does not apply to --similar-{name}s.")
        if owners.named:
            model.find_known(owner_side, owners.named.texts)
        ranker = model.neighbour_ranker(owner_side, candidates, exclude)
        queries = partial(_neighbour_queries, owners)
        header = name, "rank", f"similar_{name}", "score"
    else:
        ranker = model.ranker(candidates, exclude)
        rated = _read_rated(owners, options, workers) if options.ratings else None
        _explain_lists(owners, rated, options)
        queries = partial(_user_queries, owners, rated, options.include_seen)
        header = Lists._fields

    top = min(options.top, model.size(listed_side))
    batches = _batches(ranker, queries, top, owners, partial(model.ids_at, listed_side), workers)
    if options.output:
        save_lists(batches, comm, options.output, header)
    else:
        print_lists(batches, comm, with_owners=owners.size > 1)


def _batches(
    ranker: Ranker,
    queries: Callable[[Array], Queries],
    top: int,
    owners: Owners,
    listed_ids: Callable[[Array], Array],
    workers: Workers,
) -> Iterator[Lists]:
    """Yield this rank's lists for each round, in which the ranks take the next owners in order."""
    ranks = 1 if ranker.is_shard else workers.comm.size  # among which the queries are divided
    per_round = ranks * max(1, _ENTRIES_AT_ONCE // max(top, _LEAST_ENTRIES))
    for start in range(0, owners.size, per_round):
        rows = np.arange(start, min(start + per_round, owners.size))
        own, places, scores = best_on_ranks(ranker, queries, rows, top, workers)
        yield Lists.of(owners.ids(own), listed_ids, places, scores)


def _neighbour_queries(owners: Owners, rows: Array) -> Queries:
    return owners.model.neighbour_queries(owners.side, owners.places(rows))


def _user_queries(users: Owners, rated: Rated | None, include_seen: bool, rows: Array) -> Queries:
    triples = rated.of_rows(rows) if rated else None
    return users.model.queries(users.places(rows), triples, include_seen)


def _explain_lists(owners: Owners, rated: Rated | None, options: argparse.Namespace) -> None:
    """Say what a reader should know about the users' lists."""
    model, places, users = owners.model, owners.named_places, owners.named or Ids([])
    has_ratings = rated.has_any(places.size) if rated else np.zeros(places.size, bool)
    new = [users.texts[row] for row in np.flatnonzero((places < 0) & has_ratings).tolist()]
    unknown = [users.texts[row] for row in np.flatnonzero((places < 0) & ~has_ratings).tolist()]
    for user in new[:_MOST_NAMED]:
        log.info("the user %s is new, and folded in from %s", user, options.ratings)
    for user in unknown[:_MOST_NAMED]:
        log.warning("the user %s is unknown, and gets the average user's items", user)
    if len(unknown) > _MOST_NAMED:
        log.warning("so do %d more unknown users", len(unknown) - _MOST_NAMED)
    knows_seen = model.seen is not None or (rated and rated.count)
    if not (knows_seen or options.include_seen) and (not owners.named or (places >= 0).any()):
        cause = f"{options.ratings} has no rating of these users, so " if options.ratings else ""
        log.warning(
            "%sa list may hold items that its user has already seen. To leave them out, give "
            "--ratings FILE, or factorize with --keep-seen.",
            cause,
        )
    if not model.problem.is_implicit:
        log.info("this model predicts ratings. A model fitted with --implicit makes better lists.")


def _read_rated(users: Owners, options: argparse.Namespace, workers: Workers) -> Rated:
    """Return these users' ratings of known items in --ratings."""
    found = [(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0))]
    for runs in read_ratings([options.ratings], workers, read_options(options, LabelRule.OPTIONAL)):
        pairs = Pairs.stack(runs)
        rows = users.rows_of(pairs.users.texts)[pairs.users.codes]
        items = users.model.find(ITEMS, pairs.items.texts)[pairs.items.codes]
        is_known = (rows >= 0) & (items >= 0)
        found.append((rows[is_known], items[is_known], pairs.ratings[is_known]))
    rows, items, ratings = map(np.concatenate, zip(*found, strict=True))
    return Rated((rows, items, ratings), users.size, workers.comm)


def _read_ids(
    path: str | None, model: FactorModel, side: int, comm: Communicator, may_be_empty: bool = False
) -> list[str] | None:
    """Return the ids in a text file, one a line, without any header such as `item_id`."""
    if path is None:
        return None
    ids = read_id_list(path, partial(model.find, side), comm)
    if not (ids or may_be_empty):
        raise InputError(f"{path}: has no ids.")
    return ids
