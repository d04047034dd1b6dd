"""This module reads a DataFrame's rows or ratings. The executors convert them through Arrow."""

from __future__ import annotations

import pickle
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hpcopt.backends.spark.dataset import SparkDataset
from hpcopt.backends.spark.execution.checksums import with_checksums
from hpcopt.backends.spark.execution.shards import Shards
from hpcopt.backends.spark.execution.tasks import Read
from hpcopt.backends.spark.ratings import SparkRatings, deal_ratings
from hpcopt.backends.spark.session import NO_CONNECT, default_partitions, is_dynamic, spark_failures
from hpcopt.backends.spark.sources.vectors import matrix_of
from hpcopt.errors import InputError
from hpcopt.io.options import LabelRule
from hpcopt.io.ratings.pairs import CodedIds, Pairs, id_text
from hpcopt.io.rows import Rows
from hpcopt.matrices.sparse import BadRow
from hpcopt.parallel.threads import Workers

Array = np.ndarray
NAME = "the DataFrame"
_NUMBERS = "tinyint", "smallint", "int", "bigint", "float", "double", "decimal", "boolean"
_TEXTS = "string", "varchar", "char"
_LARGEST_EXACT = 2**53  # Doubles tell whole numbers apart only up to here.
_RATINGS_PER_RUN = 1 << 20


class RowColumns(NamedTuple):
    """These name the columns of a DataFrame of labelled rows."""

    features: str
    label: str
    weight: str | None = None
    offset: str | None = None
    exposure: str | None = None


class RatingColumns(NamedTuple):
    """These name the columns of a DataFrame of ratings. Without `rating`, each pair counts as 1."""

    user: str
    item: str
    rating: str | None


@contextmanager
def frame_dataset(
    frame: Any, names: RowColumns, rule: LabelRule, partitions: int | None, workers: Workers
) -> Iterator[SparkDataset]:
    """Provide a DataFrame's rows, and leave the executors clean however the context ends."""
    require_classic(frame)
    features = vector_column(frame, names.features)
    has_words = _kind(frame, names.label).startswith(_TEXTS)
    if has_words and rule is LabelRule.NUMBER:
        raise InputError(f"{NAME}: {names.label!r} holds text, but regression needs numbers.")
    columns = {
        "features": features,
        "label": column_of(frame, names.label) if has_words else _numbers(frame, names.label),
    }
    for role in "weight", "offset", "exposure":
        if name := getattr(names, role):
            columns[role] = _numbers(frame, name)
    chosen = frame.select([column.alias(role) for role, column in columns.items()])

    shards = frame_shards(chosen, partial(_read_rows, names, rule), partitions)
    try:
        data = SparkDataset.of(NAME, shards, workers)
        _require_one_size(names.features, {len(share.ids) for share in data.shapes if share.rows})
        yield data
    finally:
        shards.close()


@contextmanager
def frame_ratings(
    frame: Any, names: RatingColumns, adds_up: bool, partitions: int | None, workers: Workers
) -> Iterator[SparkRatings]:
    """Provide a DataFrame's ratings, and leave the executors clean however the context ends."""
    require_classic(frame)
    for name in names.user, names.item:
        if not _kind(frame, name).startswith((*_NUMBERS, *_TEXTS)):
            raise InputError(f"{NAME}: {name!r} is a {_kind(frame, name)}, not a number or text.")
    columns = [
        column_of(frame, names.user).alias("user"),
        column_of(frame, names.item).alias("item"),
    ]
    if names.rating:
        columns.append(_numbers(frame, names.rating).alias("rating"))
    with ExitStack() as stack:
        with spark_failures("Spark failed"):
            rows = frame.select(columns).mapInArrow(partial(_read_pairs, names), "run binary").rdd
            count = partitions or default_partitions(rows.context, rows.getNumPartitions())
        yield deal_ratings(
            NAME, rows, _unpickled, count=count, adds_up=adds_up, workers=workers, stack=stack
        )


def frame_shards(frame: Any, read: Read, partitions: int | None) -> Shards:
    """Return what `read` makes of a frame's batches, in a few large partitions."""
    count = partitions or _default_count(frame)
    shards = Shards.of_frame(NAME, frame.coalesce(count), read)
    if shards.count < count:  # Merging moves no row, but it cannot make more partitions.
        shards.rounds.tokens.unpersist()
        shards = Shards.of_frame(NAME, frame.repartition(count), read)
    return shards


def vector_column(frame: Any, name: str) -> Any:
    """Return a column of MLlib's vectors or of arrays, in a form that `matrix_of` reads."""
    from pyspark.sql import functions

    kind = _kind(frame, name)
    if kind == "vector":
        return functions.unwrap_udt(column_of(frame, name))
    if kind.startswith(tuple(f"array<{number}" for number in _NUMBERS)):
        return column_of(frame, name).cast("array<double>")
    raise InputError(f"{NAME}: {name!r} is a {kind}, not a vector or an array of numbers.")


def require_classic(frame: Any) -> None:
    """Refuse anything but a batch DataFrame of a session that has a SparkContext."""
    if type(frame).__module__.startswith("pyspark.sql.connect"):
        raise InputError(NO_CONNECT)
    if not hasattr(frame, "mapInArrow"):
        kind = type(frame)
        raise InputError(f"a Spark DataFrame is needed, not a {kind.__module__}.{kind.__name__}.")
    if frame.isStreaming:
        raise InputError(f"{NAME}: is a stream, and a fit needs rows that stay the same.")


def _default_count(frame: Any) -> int:
    context = frame.sparkSession.sparkContext
    with spark_failures("Spark failed"):  # Counting a frame's partitions may run its shuffles.
        pieces = frame.rdd.getNumPartitions() if is_dynamic(context) else 0
    return default_partitions(context, pieces)


def _kind(frame: Any, name: str) -> str:
    """Return a column's type as Spark writes it, or refuse a name that is absent or ambiguous."""
    kinds = [field.dataType.simpleString() for field in frame.schema if field.name == name]
    if len(kinds) != 1:
        cause = "several columns named" if kinds else "no column"
        raise InputError(f"{NAME}: has {cause} {name!r}. It has {', '.join(frame.columns)}.")
    return kinds[0]


def column_of(frame: Any, name: str) -> Any:
    """Return the one column of that name, whatever characters it has."""
    _kind(frame, name)
    with spark_failures(NAME):
        return frame["`" + name.replace("`", "``") + "`"]


def _numbers(frame: Any, name: str) -> Any:
    """Return a column as doubles, or refuse one that Spark would have to parse or guess at."""
    if _kind(frame, name).partition("(")[0] not in _NUMBERS:
        raise InputError(f"{NAME}: {name!r} is a {_kind(frame, name)}, where numbers are needed.")
    return column_of(frame, name).cast("double")


def _require_one_size(name: str, sizes: set[int]) -> None:
    if len(sizes) > 1:
        raise InputError(
            f"{NAME}: {name!r} has vectors of the sizes {min(sizes)} and {max(sizes)}, "
            "but all must have one size."
        )


def _read_rows(
    names: RowColumns, rule: LabelRule, number: int, batches: Iterable[Any]
) -> Iterator[tuple[Rows, int]]:
    """Yield a partition's blocks. A shuffle may bring its rows in any order, which is harmless."""
    return with_checksums(_blocks(names, rule, number, batches), in_order=False)


def _blocks(
    names: RowColumns, rule: LabelRule, number: int, batches: Iterable[Any]
) -> Iterator[Rows]:
    start, sizes = 0, set()
    for batch in filter(len, batches):
        try:
            blocks = _batch_blocks(names, rule, batch)
        except BadRow as bad:
            raise InputError(f"{_place(number, start + bad.row)}: {bad}") from None
        start += len(batch)
        sizes.add(len(blocks[0].ids))
        _require_one_size(names.features, sizes)
        yield from blocks


def _batch_blocks(names: RowColumns, rule: LabelRule, batch: Any) -> list[Rows]:
    labels = _values(names.label, batch["label"])
    if rule is not LabelRule.NUMBER and labels.dtype != object:
        cause = f"the class in {names.label!r} is too large for a number. Cast it to a string."
        _refuse_first(abs(labels) >= _LARGEST_EXACT, cause)
    weights = offsets = None
    if names.weight:
        weights = _values(names.weight, batch["weight"])
        _refuse_first(weights < 0, f"the column {names.weight!r} has a negative weight.")
    if names.offset:
        offsets = _values(names.offset, batch["offset"])
    if names.exposure:
        exposures = _values(names.exposure, batch["exposure"])
        _refuse_first(exposures <= 0, f"the exposure in {names.exposure!r} must be above 0.")
        offsets = np.log(exposures) + (0 if offsets is None else offsets)
    blocks = []
    for rows, features, size in matrix_of(names.features, batch["features"]):
        chosen = None if weights is None else weights[rows]
        block = Rows.of(features, range(1, size + 1), labels[rows], chosen)
        blocks.append(block if offsets is None else replace(block, offsets=offsets[rows]))
    return blocks


def _values(name: str, cells: pa.Array) -> Array:
    _refuse_missing(name, cells)
    return cells.to_numpy(zero_copy_only=False, writable=True)


def _refuse_missing(name: str, cells: pa.Array) -> None:
    is_there = pc.is_finite(cells) if pa.types.is_floating(cells.type) else cells.is_valid()
    is_missing = ~is_there.fill_null(False).to_numpy(zero_copy_only=False)
    _refuse_first(is_missing, f"the column {name!r} has a null, a NaN or an infinity.")


def _refuse_first(is_bad: Array, cause: str) -> None:
    if is_bad.any():
        raise BadRow(is_bad.argmax(), cause)


def _place(partition: int, row: int) -> str:
    return f"{NAME}, partition {partition}, row {row + 1}"


def _read_pairs(names: RatingColumns, batches: Iterable[Any]) -> Iterator[Any]:
    """Yield pickled runs of ratings. A fault travels in the same way, to spare a Java trace."""
    from pyspark import TaskContext

    start = 0
    for table in _joined(batches):
        run: Pairs | InputError
        try:
            run = _pairs(names, table)
        except BadRow as bad:
            run = InputError(f"{_place(TaskContext.get().partitionId(), start + bad.row)}: {bad}")
        start += len(table)
        yield pa.record_batch([pa.array([pickle.dumps(run, 5)])], ["run"])


def _joined(batches: Iterable[Any]) -> Iterator[pa.Table]:
    """Yield long runs of the batches, since each run spells its ids anew."""
    waiting, rows = [], 0
    for batch in batches:
        waiting.append(batch)
        rows += len(batch)
        if rows >= _RATINGS_PER_RUN:
            yield pa.Table.from_batches(waiting)
            waiting, rows = [], 0
    if rows:
        yield pa.Table.from_batches(waiting)


def _pairs(names: RatingColumns, table: pa.Table) -> Pairs:
    ratings = np.full(len(table), np.nan)
    if names.rating:
        ratings = _values(names.rating, table["rating"].combine_chunks())
    users = _coded_ids(names.user, table["user"].combine_chunks())
    return Pairs(users, _coded_ids(names.item, table["item"].combine_chunks()), ratings)


def _coded_ids(name: str, cells: pa.Array) -> CodedIds:
    _refuse_missing(name, cells)
    if pa.types.is_floating(cells.type):  # MLlib, too, takes these only if they are whole.
        values = cells.to_numpy()
        is_inexact = (values != np.floor(values)) | (abs(values) >= _LARGEST_EXACT)
        _refuse_first(is_inexact, f"the id in {name!r} is a fraction, or too large to be exact.")
        cells = pa.array(values.astype(np.int64))
    coded = cells.dictionary_encode()
    texts = [id_text(value) for value in coded.dictionary.to_pylist()]
    codes = coded.indices.to_numpy().astype(np.int32)
    is_empty = np.array([not text for text in texts])[codes]
    _refuse_first(is_empty, f"the id in {name!r} is empty.")
    return CodedIds(texts, codes)


def _unpickled(number: int, rows: Iterable[Any]) -> list[Pairs]:
    runs = [pickle.loads(row[0]) for row in rows]
    for run in runs:
        if isinstance(run, InputError):
            raise run
    return runs
