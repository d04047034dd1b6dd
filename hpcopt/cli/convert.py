"""Join files into one HDF5 store, which any number of ranks loads quickly. Memory stays bounded.

hpcopt convert part-1.svm.gz part-2.svm.gz data.h5
"""

from __future__ import annotations

import argparse
import os
from functools import partial

from hpcopt.cli.options.parser import Parser
from hpcopt.cli.options.reading import add_rating_columns, add_read_options, read_options
from hpcopt.cli.steps.paths import check_paths
from hpcopt.errors import InputError
from hpcopt.io import hdf5
from hpcopt.io.files.schedule import Step
from hpcopt.io.files.writing import scratch_name
from hpcopt.io.options import LabelRule, ReadOptions
from hpcopt.io.output import still_needed
from hpcopt.io.ratings.store import write_ratings
from hpcopt.io.reading import Reader, name_of
from hpcopt.io.rows import ROW_COST
from hpcopt.io.shape import Shape
from hpcopt.io.store.reader import STORE, read_encoding
from hpcopt.io.store.shuffle import shuffled
from hpcopt.io.store.writer import write_store
from hpcopt.io.tables.encoding import Encoding
from hpcopt.parallel.communicator import Communicator
from hpcopt.parallel.memory import reuse_freed_memory
from hpcopt.parallel.shares import read_shares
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
    if not hdf5.is_hdf5_name(options.output):
        raise InputError(f"{options.output}: the last name is the store to write. End it in .h5.")
    check_paths(comm, [*options.inputs, options.like], [options.output], writes_data=True)
    reuse_freed_memory()
    convert = _convert_ratings if options.ratings else _convert_rows
    described = convert(options, workers)
    if comm.is_root and not options.quiet:
        print(f"{options.output}: {described}")


def _convert_rows(options: argparse.Namespace, workers: Workers) -> str:
    comm, source = workers.comm, name_of(options.inputs)
    rule = LabelRule.OPTIONAL if options.like else LabelRule.REQUIRED
    reader = Reader(workers, read_options(options, rule))
    if options.like:
        reader.like(options.like, _encoding_of(options.like, comm))

    def write(path: str) -> Shape:
        steps = reader.steps(options.inputs)
        return write_store(
            path, steps, source, workers, lambda: reader.encoding, lambda: reader.renumbering
        )

    if not options.shuffle:
        return str(write(options.output))
    with scratch_name(options.output, comm) as unshuffled:
        shape = write(unshuffled)
        with comm.together():
            if comm.is_root:
                _shuffle(unshuffled, shape, options, Workers(Communicator(), workers.threads))
    return str(shape)


def _encoding_of(path: str, comm: Communicator) -> Encoding | None:
    """Return the table encoding of a store or a model, sharded if it is wide."""
    if comm.broadcast(os.path.isfile(path) and hdf5.kind_of(path) == STORE.name):
        own = read_shares(path, comm, partial(read_encoding, path))
        return own and own.on(comm)
    from hpcopt.model_files import load_on_ranks  # The model families are slow to import.

    return getattr(load_on_ranks(path, comm), "encoding", None)


def _shuffle(store: str, shape: Shape, options: argparse.Namespace, alone: Workers) -> None:
    """Write a store's rows to the output in random order."""
    reader = Reader(alone, ReadOptions(LabelRule.OPTIONAL)).like(store, None)
    blocks = (block for step in reader.steps([store]) for block in step.blocks)
    work = shape.nonzeros + ROW_COST * shape.rows
    mixed = shuffled(blocks, work, os.path.dirname(store), options.seed)
    steps = (Step(0, [block]) for block in mixed)
    with still_needed(store):
        write_store(options.output, steps, store, alone, like=store)


def _convert_ratings(options: argparse.Namespace, workers: Workers) -> str:
    from hpcopt.io.ratings.reader import rating_steps  # PyArrow is slow to import.

    if options.like or options.shuffle:
        raise InputError("--like and --shuffle do not apply to ratings.")
    steps = rating_steps(options.inputs, workers, read_options(options, LabelRule.REQUIRED))
    return write_ratings(options.output, steps, name_of(options.inputs), workers.comm)
