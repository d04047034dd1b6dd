"""Write a synthetic data set. A scale and a seed fix it exactly.

text     400,000 x 47,236 tf-idf rows, like rcv1
clicks   1,000,000 x 3,000,000 binary rows with rare positives, like kdda and Criteo
dense    50,000 x 2,000 correlated columns, like epsilon
ratings  70,000 users x 10,000 items, like MovieLens 10M, as CSV
criteo   1,600,000 raw lines of a label, 13 counts and 26 categories, like Criteo's logs
"""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from hpcopt.cli.options.parser import Parser, count, positive
from hpcopt.cli.steps.paths import check_paths
from hpcopt.errors import InputError
from hpcopt.io.arrays import matrix_blocks
from hpcopt.io.files.schedule import Step
from hpcopt.io.files.writing import ordered_text
from hpcopt.io.hdf5 import is_hdf5_name
from hpcopt.io.libsvm.writer import as_libsvm
from hpcopt.io.output import replacing
from hpcopt.io.ratings.pairs import CodedIds, Pairs
from hpcopt.io.ratings.store import write_ratings
from hpcopt.io.shape import Shape
from hpcopt.io.store.writer import write_store
from hpcopt.parallel.communicator import Communicator
from hpcopt.parallel.threads import Workers

_SMALLEST_SCALE = 1e-4  # Every workload still has a few rows.
_RUN_RATINGS = 1 << 20


def add_options(parser: Parser) -> None:
    parser.add_argument(
        "name", choices=["text", "clicks", "dense", "ratings", "criteo"], help="the kind of data"
    )
    parser.add_argument("output", metavar="OUTPUT", help="a store if it ends in .h5, else text")
    parser.add_argument(
        "--scale", type=positive, default=1.0, metavar="S", help="multiply the rows by S"
    )
    parser.add_argument(
        "--seed", type=count, default=0, metavar="N", help="the random seed (default: 0)"
    )


def run(options: argparse.Namespace, workers: Workers) -> None:
    if options.scale < _SMALLEST_SCALE:
        raise InputError(
            f"--scale {options.scale:g} leaves no rows. Give {_SMALLEST_SCALE} or more."
        )
    check_paths(workers.comm, [], [options.output], writes_data=True)
    write = {"ratings": _write_ratings, "criteo": _write_log}.get(options.name, _write_rows)
    described = write(options, workers)
    if workers.comm.is_root and not options.quiet:
        print(f"{options.output}: {described}")


def _write_rows(options: argparse.Namespace, workers: Workers) -> str:
    comm, blocks, shape = workers.comm, [], Shape()
    if comm.is_root:
        x, y = _draw(options)
        blocks = matrix_blocks(x, y, first_id=1)
        shape = sum(map(Shape.of, blocks), shape)
    if is_hdf5_name(options.output):
        write_store(options.output, _dealt(blocks, comm), options.name, workers)
    else:
        _write_text(options.output, _dealt(blocks, comm), as_libsvm, comm)
    return str(shape)


def _write_ratings(options: argparse.Namespace, workers: Workers) -> str:
    comm, runs = workers.comm, []
    if comm.is_root:
        drawn = _draw(options)
        for start in range(0, drawn.nnz, _RUN_RATINGS):
            run = slice(start, start + _RUN_RATINGS)
            users, items = CodedIds.of(drawn.row[run]), CodedIds.of(drawn.col[run])
            runs.append(Pairs(users, items, drawn.data[run]))
    if is_hdf5_name(options.output):
        return write_ratings(options.output, _dealt(runs, comm), options.name, comm)
    _write_text(options.output, _dealt(runs, comm), _as_csv, comm, header=b"user,item,rating\n")
    return f"{sum(run.ratings.size for run in runs):,} ratings"


def _write_log(options: argparse.Namespace, workers: Workers) -> str:
    from hpcopt.io import workloads

    if is_hdf5_name(options.output):
        raise InputError(f"{options.output}: a raw log is text. Convert that with --format criteo.")
    with workers.comm.together():
        if workers.comm.is_root:
            with replacing(options.output, is_shared=True) as file:
                workloads.write_click_log(file.name, options.scale, options.seed)
    return "a click log, for --format criteo"


def _draw(options: argparse.Namespace) -> Any:
    """Return the whole data set. It is one stream of random numbers, so only one rank draws it."""
    from hpcopt.io import workloads  # SciPy is slow to import.

    return getattr(workloads, options.name)(options.scale, options.seed)


def _dealt(blocks: list[Any], comm: Communicator) -> Iterator[Step]:
    """Hand the root's blocks to the ranks in turn, for all of them to format and write."""
    for number, first in enumerate(range(0, comm.broadcast(len(blocks)), comm.size)):
        shares = [blocks[first + rank :][:1] for rank in range(comm.size)]
        yield Step(number, comm.scatter(shares))


def _write_text(
    path: str,
    steps: Iterator[Step],
    as_text: Callable[[Any], bytes],
    comm: Communicator,
    header: bytes = b"",
) -> None:
    with ordered_text(path, comm) as output:
        output.write(0, header if comm.is_root else b"")
        for step in steps:
            output.write(step.round, b"".join(map(as_text, step.blocks)))


def _as_csv(run: Pairs) -> bytes:
    users, items = (np.array(ids.texts, object)[ids.codes] for ids in (run.users, run.items))
    rows = zip(users, items, run.ratings.tolist(), strict=True)
    return "".join(f"{user},{item},{rating:g}\n" for user, item, rating in rows).encode()
