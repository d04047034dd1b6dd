"""Join files into one HDF5 store, which any number of ranks loads quickly. Memory stays bounded.

hpcopt convert part-1.svm.gz part-2.svm.gz data.h5
"""

from __future__ import annotations

import argparse
import os
from collections import deque

from hpcopt.cli.options.parser import Parser
from hpcopt.cli.options.reading import add_rating_columns, add_read_options, read_options
from hpcopt.cli.steps.paths import check_paths
from hpcopt.errors import InputError
from hpcopt.io.hdf5 import is_hdf5_name
from hpcopt.io.options import LabelRule
from hpcopt.io.output import replacing
from hpcopt.io.ratings.store import write_ratings
from hpcopt.io.reading import Reader, name_of
from hpcopt.io.store.reader import read_encoding
from hpcopt.io.store.shuffle import shuffled
from hpcopt.io.store.writer import write_store
from hpcopt.model_files import is_model, load_model
from hpcopt.parallel.threads import Workers


def add_options(parser: Parser) -> None:
    parser.usage = "%(prog)s [options] INPUT... OUTPUT.h5"
    parser.add_argument("inputs", metavar="INPUT", nargs="+", help="files or folders of parts")
    parser.add_argument("output", metavar="OUTPUT.h5", help="the store to write")
    parser.add_argument(
        "--like",
        metavar="FILE",
        help="encode a table as this store or model did, as test data needs; it may lack labels",
    )
    parser.add_argument(
        "--shuffle", action="store_true", help="mix the rows, so that every rank gets a fair sample"
    )
    parser.add_argument(
        "--ratings", action="store_true", help="the inputs are ratings, for factorize"
    )
    add_read_options(parser)
    add_rating_columns(parser)


def run(options: argparse.Namespace, workers: Workers) -> None:
    comm = workers.comm
    if not is_hdf5_name(options.output):
        raise InputError(f"{options.output}: the last name is the store to write. End it in .h5.")
    check_paths(comm, [*options.inputs, options.like], [options.output], writes_data=True)
    if options.ratings:
        return _convert_ratings(options, workers)
    reader = Reader(
        workers, read_options(options, LabelRule.OPTIONAL if options.like else LabelRule.REQUIRED)
    )
    if options.like:
        with comm.together():
            model = load_model(options.like) if is_model(options.like) else None
        reader.like(
            options.like,
            getattr(model, "encoding", None) if model else read_encoding(options.like, comm),
        )
    blocks = (
        block
        for turn in reader.rounds(options.inputs)
        for share in comm.in_rank_order(turn)
        for block in share
    )
    if not comm.is_root:
        deque(blocks, maxlen=0)  # Parse, and hand the rows to the root.
    else:
        with replacing(options.output) as file:
            name, folder = name_of(options.inputs), os.path.dirname(os.path.abspath(options.output))
            rows = shuffled(blocks, name, folder, options.seed) if options.shuffle else blocks
            shape = write_store(file, rows, name, lambda: reader.encoding)
        if not options.quiet:
            print(f"{options.output}: {shape}")


def _convert_ratings(options: argparse.Namespace, workers: Workers) -> None:
    from hpcopt.io.ratings.reader import read_ratings  # PyArrow is slow to import.

    if options.like or options.shuffle:
        raise InputError("--like and --shuffle do not apply to ratings.")
    rounds = read_ratings(options.inputs, workers, read_options(options, LabelRule.REQUIRED))
    runs = [run for turn in rounds for share in workers.comm.in_rank_order(turn) for run in share]
    with workers.comm.together():
        if workers.comm.is_root:
            if not any(run.ratings.size for run in runs):
                raise InputError(f"{name_of(options.inputs)}: has no ratings.")
            described = write_ratings(options.output, runs)
            if not options.quiet:
                print(f"{options.output}: {described}")
