"""This module writes and reads the HDF5 store of ratings.

docs/reference/formats.md gives its layout.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import pairwise

import h5py
import numpy as np

from hpcopt.errors import InputError
from hpcopt.io import hdf5
from hpcopt.io.files.base import DataFile, Part
from hpcopt.io.files.schedule import Step
from hpcopt.io.options import LabelRule
from hpcopt.io.ratings.numbering import number_ids
from hpcopt.io.ratings.pairs import CodedIds, Ids, Pairs, places_in
from hpcopt.io.store import compact
from hpcopt.io.store.blocks import Block, BlockIndex, writing_blocks
from hpcopt.matrices.column_index import ColumnIndex
from hpcopt.parallel.communicator import Communicator

Array = np.ndarray
RATINGS_STORE = hdf5.Kind("ratings store", 2)
_SIDES = "user", "item"
_RUN_RATINGS = 1 << 24  # Each run reads its ids anew, so it should be far longer than they are.


def write_ratings(path: str, steps: Iterable[Step], source: str, comm: Communicator) -> str:
    """Write each rank's runs of pairs, and return a description of all.

    A rank numbers the ids as it meets them, and rewrites its blocks when all ids are known.
    """
    seen: list[dict[str, int]] = [{}, {}]
    count = 0
    with writing_blocks(path, RATINGS_STORE, comm) as writer:
        for step in steps:
            blocks = [_block(run, seen) for run in step.blocks if run.ratings.size]
            writer.write(step.round, blocks)
            count += sum(block.rows for block in blocks)
        count = sum(comm.gather(count))
        if not count:
            raise InputError(f"{source}: has no ratings.")
        tables = [number_ids(Counter(own.keys()), comm) for own in seen]
        users, items = (
            places_in(table.places, [*own]) for table, own in zip(tables, seen, strict=True)
        )
        writer.rewrite(["users", "items"], lambda u, i: {"users": users[u], "items": items[i]})
        ids = {f"{side}_ids": t.own.pieces(comm) for side, t in zip(_SIDES, tables, strict=True)}
        writer.describe(lambda file: None, ids)
    return f"{count:,} ratings, {tables[0].cuts[-1]:,} users, {tables[1].cuts[-1]:,} items"


def _block(run: Pairs, seen: list[dict[str, int]]) -> Block:
    """Return the arrays of a run, and add its ids to those that this rank has seen."""
    arrays = compact.packed_numbers("ratings", run.ratings)
    for side, numbers, ids in zip(_SIDES, seen, (run.users, run.items), strict=True):
        used = np.flatnonzero(np.bincount(ids.codes))
        own = np.zeros(len(ids.texts), np.int32)
        own[used] = [numbers.setdefault(ids.texts[k], len(numbers)) for k in used.tolist()]
        arrays[f"{side}s"] = own[ids.codes]
    return Block(run.ratings.size, run.ratings.size, arrays)


class RatingsStoreFile(DataFile):
    """This is a store of ratings."""

    def chunks(self, part: Part) -> Iterator[Pairs]:
        with hdf5.reading(self.path, RATINGS_STORE) as file:
            read = _runs_of_blocks if int(file.attrs["format_version"]) > 1 else _runs_of_arrays
            for users, items, ratings in read(file, part):
                if np.isinf(ratings).any():
                    raise hdf5.Damaged("a rating is infinite.")
                if self.options.rule is LabelRule.NUMBER and np.isnan(ratings).any():
                    raise InputError(
                        f"{self.name}: has pairs without a rating. "
                        "If they are clicks, use --implicit."
                    )
                yield Pairs(_coded(file, "user", users), _coded(file, "item", items), ratings)


def _coded(file: h5py.File, side: str, places: Array) -> CodedIds:
    """Return the ids at these places, of which only those that occur are read."""
    size = hdf5.dataset(file, f"{side}_ids", "iuSO", [None]).size
    places = compact.places_of(places, f"{side}s", size).astype(np.uint32, copy=False)
    is_used = np.zeros(size, bool)
    is_used[places] = True
    used = np.flatnonzero(is_used)
    return CodedIds(
        Ids.load(file, f"{side}_ids", used).texts, ColumnIndex(used).find(places, np.int32)
    )


def _runs_of_arrays(file: h5py.File, part: Part) -> Iterator[tuple[Array, Array, Array]]:
    """Yield the users, items and ratings of a part of a store of format version 1."""
    ratings = hdf5.dataset(file, "ratings", "fiu", [None])
    users, items = (hdf5.dataset(file, f"{side}s", "iu", [ratings.size]) for side in _SIDES)
    first, last = part.of(ratings.size)
    for start, stop in pairwise([*range(first, last, _RUN_RATINGS), last]):
        yield users[start:stop], items[start:stop], ratings[start:stop].astype(np.float64)


def _runs_of_blocks(file: h5py.File, part: Part) -> Iterator[tuple[Array, Array, Array]]:
    """Yield the users, items and ratings of a part, from many blocks at a time."""
    index = BlockIndex(file)
    ends = np.append(0, np.cumsum(index.rows))
    first, last = part.of(int(ends[-1]))
    for start, stop in pairwise([*range(first, last, _RUN_RATINGS), last]):
        pieces = []
        for place in np.flatnonzero((ends[1:] > start) & (ends[:-1] < stop)).tolist():
            block = index.read(place)
            columns = [compact.sized(block.arrays, f"{side}s", block.rows) for side in _SIDES]
            columns.append(compact.numbers_of(block.arrays, "ratings", block.rows))
            pieces.append([c[max(0, start - ends[place]) : stop - ends[place]] for c in columns])
        users, items, ratings = map(np.concatenate, zip(*pieces, strict=True))
        yield users, items, ratings
