"""The choice between MPI ranks and Spark."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from hpcopt.cli.options import Parser, at_least_one
from hpcopt.errors import InputError
from hpcopt.parallel.communicator import Communicator
from hpcopt.spark.session import spark_context


def add_backend_options(parser: Parser) -> None:
    add = parser.add_argument_group("back end").add_argument
    add("--backend", choices=["mpi", "spark"], default="mpi", help="default: mpi")
    add("--master", metavar="URL", help="Spark's (default: local[*])")
    add(
        "--partitions", type=at_least_one, metavar="N", help="on Spark (default: one for each core)"
    )


def check_backend_options(options: argparse.Namespace) -> None:
    if options.backend != "spark" and (options.master or options.partitions):
        raise InputError("--master and --partitions need --backend spark.")


@contextmanager
def backend(options: argparse.Namespace, comm: Communicator) -> Iterator[Any]:
    """A SparkContext, or None for MPI."""
    if options.backend != "spark":
        yield None
    elif comm.size > 1:
        raise InputError("--backend spark starts its own executors. Run it as one process.")
    else:
        with spark_context(options.master) as context:
            yield context
