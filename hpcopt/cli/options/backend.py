"""These options choose the back end."""

from __future__ import annotations

import argparse
from contextlib import AbstractContextManager

from hpcopt.backends.interface import Backend
from hpcopt.backends.registry import BACKENDS, DEFAULT_BACKEND
from hpcopt.cli.options.parser import Parser, at_least_one
from hpcopt.parallel.threads import Workers


def add_backend_options(parser: Parser) -> None:
    add = parser.add_argument_group("back end").add_argument
    add(
        "--backend",
        choices=BACKENDS,
        default=DEFAULT_BACKEND,
        help="what holds the data and sums over it (default: mpi)",
    )
    add("--master", metavar="URL", help="Spark's master (default: local[*])")
    add(
        "--partitions",
        type=at_least_one,
        metavar="N",
        help="the partitions on Spark (default: one for each core)",
    )


def checked_backend(options: argparse.Namespace) -> type[Backend]:
    """Return the chosen kind of back end, once it has accepted its options."""
    BACKENDS[options.backend].check(options.master, options.partitions)
    return BACKENDS[options.backend]


def start_backend(options: argparse.Namespace, workers: Workers) -> AbstractContextManager[Backend]:
    """Return a context in which the chosen back end runs."""
    return BACKENDS[options.backend].start(workers, options.master, options.partitions)
