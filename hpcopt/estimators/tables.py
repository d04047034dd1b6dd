"""This module turns the tables that estimators are given into matrices of features."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.utils import check_array

from hpcopt.backends.mpi.dataset import MpiDataset
from hpcopt.errors import InputError
from hpcopt.io.options import ReadOptions
from hpcopt.io.rows import Rows
from hpcopt.io.tables import frames
from hpcopt.io.tables.encoding import MAX_HASH_BITS, Encoding
from hpcopt.io.words.keys import key
from hpcopt.io.words.tokens import MOST_NGRAMS
from hpcopt.matrices.sparse import Sparse
from hpcopt.parallel.threads import Workers
from hpcopt.supervised.preparing import prepared

_LISTS = "ignore", "categorical", "numeric", "as_is", "text", "date", "interact", "missing"
_LIMITS = {"hash_bits": MAX_HASH_BITS, "ngrams": MOST_NGRAMS, "min_count": 2**63}


def reading_options(prepare: Any) -> ReadOptions:
    """Return the options for `prepare`: True, False, or a mapping of choices by column."""
    if not isinstance(prepare, Mapping):
        if prepare not in (True, False):
            raise InputError(f"prepare must be True, False or a dict, not {prepare!r}.")
        return ReadOptions(prepare=bool(prepare))
    given: dict[str, Any] = {}
    for name, value in prepare.items():
        if name in _LISTS:
            given[name] = [value] if isinstance(value, str) else [*map(str, value)]
        elif name in _LIMITS and value in range(1, _LIMITS[name] + 1):
            given[name] = int(value)
        else:
            known = ", ".join([*_LISTS, *(f"{n} (from 1)" for n in _LIMITS)])
            raise InputError(f"prepare cannot take {name}={value!r}. Its keys are {known}.")
    return ReadOptions(prepare=True, **given)


def is_matrix(frame: Any) -> bool:
    """Return whether a table holds only finite numbers, so that its columns are the features."""
    if hasattr(frame, "iloc") and all(
        isinstance(t, np.dtype) and t.kind in "iub" for t in frame.dtypes
    ):
        return True
    try:
        check_array(frame, dtype=np.float64, ensure_min_samples=0, ensure_min_features=0)
    except (ValueError, TypeError):
        return False
    return True


def learned_matrix(frame: Any, y: Any, prepare: Any, workers: Workers) -> tuple[Any, Encoding]:
    """Return this rank's matrix of features, and the encoding of all ranks' tables."""
    label = label_name(frames.column_names(frame), y)
    blocks, encoding = frames.learn_rows(frame, label, reading_options(prepare), workers)
    data = prepared(MpiDataset.of("X", [blocks], workers, encoding))
    assert isinstance(data, MpiDataset) and data.encoding
    return _matrix(data.blocks, encoding), data.encoding


def matrix_like(frame: Any, encoding: Encoding) -> Any:
    """Return a table's matrix of features under a known encoding."""
    blocks = frames.rows_like(frame, encoding)
    if encoding.preparation:
        blocks = [*map(encoding.preparation.applied_to, blocks)]
    return _matrix(blocks, encoding)


def encoding_of_numbers(names: Sequence[str], label: str) -> Encoding | None:
    """Return the encoding in which these columns are the features, if their names differ."""
    if len({*map(key, names)} - {""}) < len(names):
        return None
    return Encoding([*names, label], True, label, None, numbers=[*names], categories=[])


def label_name(columns: Sequence[Any], y: Any) -> str:
    """Return the name that the labels have, or else one that no column has."""
    name, taken = getattr(y, "name", None), {key(str(column)) for column in columns}
    name = name if isinstance(name, str) and name.strip() else "label"
    while key(name) in taken:
        name += "_"
    return name


def in_order(frame: Any, names: Sequence[str]) -> Any:
    """Return these columns of a table, or the table as it is if it lacks one."""
    own = frames.column_names(frame)
    if own == [*names] or not {*names} <= {*own}:
        return frame
    return frame.select([*names]) if hasattr(frame, "select") else frame[[*names]]


def _matrix(blocks: list[Rows], encoding: Encoding) -> Any:
    width = len(encoding.ids)
    if not blocks:
        return sp.csr_matrix((0, width))
    if not isinstance(blocks[0].features, Sparse):
        return np.concatenate([block.features for block in blocks])
    rows = Sparse.stack([block.sparse() for block in blocks])
    return sp.csr_matrix((rows.all_values(), rows.indices - 1, rows.offsets), (len(rows), width))
