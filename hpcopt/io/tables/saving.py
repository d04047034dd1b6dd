"""This module writes an encoding into a store or a model, and reads it or a share of it back.

docs/reference/formats.md gives the layout.
"""

from __future__ import annotations

import json
from dataclasses import fields

import h5py
import numpy as np

from hpcopt.io import hdf5
from hpcopt.io.pieces import Pieces
from hpcopt.io.tables.encoding import MAX_HASH_BITS, Encoding, upgraded
from hpcopt.io.tables.preparation import Preparation
from hpcopt.io.tables.sharded import ShardedEncoding
from hpcopt.io.words.tokens import MOST_NGRAMS
from hpcopt.io.words.vocabulary import Vocabulary
from hpcopt.parallel.shares import Share

Array = np.ndarray
_CATEGORIES = "category_text", "category_lengths", "category_columns"
_SUMMED_AT_ONCE = 1 << 18


def encoding_arrays(encoding: Encoding | None) -> dict[str, Pieces]:
    """Return the arrays that a file keeps of an encoding. It is collective if that is sharded."""
    if encoding is None:
        return {}
    comm, texts = encoding.comm, encoding.values.texts

    def narrowed(counts: Array) -> Array:
        most = comm.max(np.array([counts.max(initial=0)], np.int64))[0]
        return counts.astype(np.min_scalar_type(int(most)))

    names = [f.name for f in fields(Encoding) if f.name not in ("values", "preparation")]
    settings = json.dumps({name: getattr(encoding, name) for name in names})
    arrays = {"encoding": Pieces.of_whole(np.frombuffer(settings.encode(), np.uint8))}
    own = texts.data, narrowed(texts.lengths), narrowed(encoding.values.columns)
    arrays |= {n: Pieces.of_rows(rows, comm) for n, rows in zip(_CATEGORIES, own, strict=True)}
    return arrays | (encoding.preparation.arrays(comm) if encoding.preparation else {})


def copy_encoding(source: h5py.File, target: h5py.File) -> None:
    """Copy any encoding from one file to another, without holding it."""
    for name in "encoding", "preparation", *_CATEGORIES:
        if name in source:
            source.copy(name, target)


def load_encoding(file: h5py.File, share: Share = Share()) -> Encoding | None:
    """Read the encoding of a store or a model, if it has one, or a share of a wide one."""
    if "encoding" not in file:
        return None
    share = share.if_wide(int(file.attrs["features"]))
    settings = json.loads(hdf5.dataset(file, "encoding", "u", [None])[:].tobytes())
    if "values" in settings:
        total = len(settings["values"])
        found = Encoding(**upgraded(settings | {"values": settings["values"][share.run(total)]}))
    else:
        total = hdf5.dataset(file, "category_lengths", "u", [None]).size
        found = Encoding(**settings, values=_load_vocabulary(file, share.run(total)))
    if share.ranks > 1:
        found = ShardedEncoding.of(found, share.run(total).start, total)
    names = [found.label, *found.numbers, *found.categories, *found.labels, *found.missing]
    columns = found.values.columns
    if not (
        all(isinstance(name, str) for name in [*names, *found.columns])
        and {found.label, *found.sources} <= set(found.columns)
        and 1 <= found.ngrams <= MOST_NGRAMS
        and ((columns >= 0) & (columns < len(found.categories))).all()
        and found.hash_bits in (None, *range(1, MAX_HASH_BITS + 1))
        and found.decimal in (None, ".", ",")
        and len(found.ids) >= int(file.attrs["features"])
    ):
        raise hdf5.Damaged("its table encoding contradicts itself.")
    if "preparation" in file:
        found.preparation = Preparation.load(file, len(found.numbers), len(found.texts), share)
    return found


def _load_vocabulary(file: h5py.File, run: slice) -> Vocabulary:
    lengths = file["category_lengths"]

    def bytes_between(start: int, stop: int) -> int:
        firsts = range(start, stop, _SUMMED_AT_ONCE)
        return sum(int(lengths[k : min(k + _SUMMED_AT_ONCE, stop)].sum()) for k in firsts)

    offsets = np.append(0, np.cumsum(lengths[run].astype(np.uint32), dtype=np.int64))
    start = bytes_between(0, run.start)
    stop = start + int(offsets[-1])
    text = hdf5.dataset(file, "category_text", "u", [stop + bytes_between(run.stop, lengths.size)])
    columns = hdf5.dataset(file, "category_columns", "u", [lengths.size])
    return Vocabulary(text[start:stop], offsets, columns[run])
