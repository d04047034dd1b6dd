"""Write a synthetic data set. A scale and a seed fix it exactly.

text     400,000 x 47,236 tf-idf rows, like rcv1
clicks   1,000,000 x 3,000,000 binary rows with rare positives, like kdda and Criteo
dense    50,000 x 2,000 correlated columns, like epsilon
ratings  70,000 users x 10,000 items, like MovieLens 10M, as CSV
"""

from __future__ import annotations

import argparse

import numpy as np

from hpcopt.cli.options.parser import Parser, count, positive
from hpcopt.cli.steps.paths import check_paths
from hpcopt.errors import InputError
from hpcopt.io.arrays import matrix_blocks
from hpcopt.io.hdf5 import is_hdf5_name
from hpcopt.io.libsvm.writer import write_libsvm
from hpcopt.io.output import replacing
from hpcopt.io.ratings.pairs import CodedIds, Pairs
from hpcopt.io.ratings.store import write_ratings
from hpcopt.io.shape import Shape
from hpcopt.io.store.writer import write_store
from hpcopt.parallel.threads import Workers

_SMALLEST_SCALE = 1e-4  # Every workload still has a few rows.


def add_options(parser: Parser) -> None:
    parser.add_argument("name", choices=["text", "clicks", "dense", "ratings"])
    parser.add_argument("output", metavar="OUTPUT", help="a store if it ends in .h5, else text")
    parser.add_argument("--scale", type=positive, default=1.0, metavar="S", help="times the rows")
    parser.add_argument("--seed", type=count, default=0, metavar="N", help="default: 0")


def run(options: argparse.Namespace, workers: Workers) -> None:
    if options.scale < _SMALLEST_SCALE:
        raise InputError(
            f"--scale {options.scale:g} leaves no rows. Give {_SMALLEST_SCALE} or more."
        )
    check_paths(workers.comm, [], [options.output], writes_data=True)
    if workers.comm.is_root:  # The data is one stream of random numbers, so one rank draws it all.
        described = _write(options)
        if not options.quiet:
            print(f"{options.output}: {described}")


def _write(options: argparse.Namespace) -> str:
    from hpcopt.io import workloads

    drawn = getattr(workloads, options.name)(options.scale, options.seed)
    is_store = is_hdf5_name(options.output)
    if options.name == "ratings" and is_store:
        return write_ratings(
            options.output, [Pairs(CodedIds.of(drawn.row), CodedIds.of(drawn.col), drawn.data)]
        )
    with replacing(options.output) as file:
        if options.name == "ratings":
            table = np.column_stack([drawn.row, drawn.col, drawn.data])
            np.savetxt(file, table, "%d,%d,%g", header="user,item,rating", comments="")
            return f"{drawn.nnz:,} ratings"
        blocks = matrix_blocks(drawn[0], drawn[1], first_id=1)
        if is_store:
            write_store(file, blocks, options.name)
        else:
            write_libsvm(file, blocks)
    return str(sum(map(Shape.of, blocks), Shape()))
