"""A Spark DataFrame as a data set. The executors convert its rows in batches, through Arrow."""

from __future__ import annotations

import pickle
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse as sp

from hpcopt.backends.spark.dataset import Share, SparkDataset
from hpcopt.backends.spark.shards import Shards
from hpcopt.errors import InputError
from hpcopt.io.arrays import matrix_blocks
from hpcopt.io.options import LabelRule
from hpcopt.io.rows import Rows
from hpcopt.parallel.threads import Workers

_NAME = "the DataFrame"
_SPARSE = 0  # the `type` of one of MLlib's sparse vectors


def frame_dataset(
    frame: Any,
    features: str,
    label: str,
    weight: str | None,
    rule: LabelRule,
    partitions: int | None,
    workers: Workers,
) -> SparkDataset:
    from pyspark.sql import functions

    kinds = {field.name: field.dataType.simpleString() for field in frame.schema}
    for name in filter(None, (features, label, weight)):
        if name not in kinds:
            raise InputError(f"{_NAME}: has no column {name!r}. It has {', '.join(kinds)}.")
    if kinds[features] != "vector" and not kinds[features].startswith("array<"):
        raise InputError(f"{_NAME}: {features!r} is a {kinds[features]}, not a vector or an array.")
    if kinds[label] == "string" and rule is LabelRule.NUMBER:
        raise InputError(f"{_NAME}: {label!r} holds text, but regression needs numbers.")

    def column(name: str) -> Any:
        return frame["`" + name.replace("`", "``") + "`"]

    is_vector = kinds[features] == "vector"
    frame = frame.select(
        (
            functions.unwrap_udt(column(features))
            if is_vector
            else column(features).cast("array<double>")
        ).alias("x"),
        column(label).cast("string" if kinds[label] == "string" else "double").alias("y"),
        (column(weight).cast("double") if weight else functions.lit(1.0)).alias("weight"),
    )
    # Few, large partitions: each costs a task in every round.
    count = partitions or frame.sparkSession.sparkContext.defaultParallelism
    frame = (
        frame.coalesce(count) if frame.rdd.getNumPartitions() >= count else frame.repartition(count)
    )
    converted = frame.mapInArrow(partial(_converted, (features, label, weight)), "blocks binary")
    return SparkDataset.of(_NAME, Shards(converted.rdd, _joined), workers)


def _converted(names: tuple[str | None, ...], batches: Iterable[Any]) -> Iterator[Any]:
    for batch in batches:
        found: list[Rows] | InputError
        try:
            found = _blocks(names, batch)
        except InputError as error:  # Raised here, it would reach the driver as a Java trace.
            found = error
        yield pa.record_batch([pa.array([pickle.dumps(found, 5)])], ["blocks"])


def _joined(number: int, entries: Iterable[Any]) -> Share:
    blocks = []
    for (entry,) in entries:
        if isinstance(found := pickle.loads(entry), InputError):
            raise InputError(f"{_NAME}, partition {number}: {found}")
        blocks += found
    return Share(blocks)


def _blocks(names: tuple[str | None, ...], batch: Any) -> list[Rows]:
    features, labels, weights = batch.columns
    for name, cells in zip(names, batch.columns, strict=True):
        if cells.null_count or (
            cells.type == pa.float64() and not pc.all(pc.is_finite(cells)).as_py()
        ):
            raise InputError(f"the column {name!r} has a null, a NaN or an infinity.")
    labels, weights = (cells.to_numpy(zero_copy_only=False).copy() for cells in (labels, weights))
    if (weights < 0).any():
        raise InputError(f"the column {names[2]!r} has a negative weight.")
    return matrix_blocks(_matrix(features), labels, 1, weights=weights)


def _matrix(features: Any) -> Any:
    """MLlib's vectors may be sparse in one row and dense in the next."""
    is_struct = pa.types.is_struct(features.type)
    lists = features.field("values") if is_struct else features
    lengths = pc.list_value_length(lists).to_numpy()
    values = lists.flatten().to_numpy(zero_copy_only=False).copy()
    is_sparse = features.field("type").to_numpy() == _SPARSE if is_struct else lengths < 0
    if not is_sparse.any() and lengths.min() == lengths.max():
        return values.reshape(lengths.size, lengths[0])
    offsets = np.concatenate([[0], np.cumsum(lengths)])
    indices, width = np.arange(values.size) - np.repeat(offsets[:-1], lengths), lengths.max()
    if is_sparse.any():
        indices[np.repeat(is_sparse, lengths)] = features.field("indices").flatten().to_numpy()
        width = max(width, pc.max(features.field("size")).as_py())
    return sp.csr_matrix((values, indices, offsets), (lengths.size, width))
