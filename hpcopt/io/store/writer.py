"""This module writes the data store, on all ranks and in bounded memory."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial

import h5py
import numpy as np

from hpcopt.errors import InputError
from hpcopt.io import hdf5
from hpcopt.io.files.schedule import Step
from hpcopt.io.shape import Shape
from hpcopt.io.store.blocks import writing_blocks
from hpcopt.io.store.compact import packed_rows
from hpcopt.io.store.reader import STORE
from hpcopt.io.tables.encoding import Encoding
from hpcopt.io.tables.merging import Renumbering
from hpcopt.io.tables.saving import copy_encoding, encoding_arrays
from hpcopt.matrices.sparse import Sparse
from hpcopt.parallel.threads import Workers

Array = np.ndarray


def write_store(
    path: str,
    steps: Iterable[Step],
    source: str,
    workers: Workers,
    encoding: Callable[[], Encoding | None] = lambda: None,
    renumbering: Callable[[], Renumbering] = Renumbering,
    like: str | None = None,
) -> Shape:
    """Write each rank's blocks, and return the shape of all.

    `encoding` and `renumbering` are asked again after the last step, when they are final.
    Without them, the store may take the encoding of the store that it is `like`.
    """
    comm, shape, is_binary = workers.comm, Shape(), True
    dense_ids: set[range] = set()
    with writing_blocks(path, STORE, comm) as writer:
        for step in steps:
            known = encoding()
            may_change = comm.size > 1 and known is not None and known.is_one_hot
            pack = partial(packed_rows, may_be_renumbered=may_change)
            blocks = workers.threads.map(pack, [rows for rows in step.blocks if len(rows)])
            writer.write(step.round, blocks)
            shape = sum(map(Shape.of, step.blocks), shape)
            dense_ids |= {rows.ids for rows in step.blocks if not isinstance(rows.features, Sparse)}
            is_binary &= not any({"values", "dense"} & set(block.arrays) for block in blocks)
        shape, is_binary = sum(comm.gather(shape), Shape()), all(comm.gather(is_binary))
        shape.require_rows(source)
        final, change = encoding(), renumbering()
        if final:
            shape += Shape(ids=final.ids)
        if set().union(*comm.gather(dense_ids)) - {range(shape.index_base, shape.ids.stop)}:
            raise InputError(f"{source}: dense stores join only others of the same width.")

        def describe(file: h5py.File) -> None:
            file.attrs.update(
                index_base=shape.index_base, features=shape.features, binary=is_binary
            )
            if like:
                with hdf5.reading(like, STORE) as original:
                    copy_encoding(original, file)

        def renumbered(lengths: Array, indices: Array) -> dict[str, Array]:
            offsets = np.append(0, np.cumsum(lengths)).astype(np.uint32)
            return {"indices": change.indices(offsets, indices)}

        writer.rewrite(["lengths", "indices"], None if change.new_ids is None else renumbered)
        writer.describe(describe, encoding_arrays(final))
    return shape
