"""Spark MLlib as a peer, set to minimise the same functions as hpcopt."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import scipy.sparse as sp

from hpcopt.backends.spark.session import spark_context, spark_failures

Array = np.ndarray


@contextmanager
def mllib_session(cores: int) -> Iterator[Any]:
    os.environ.setdefault("SPARK_DRIVER_MEMORY", "8g")
    with spark_context(f"local[{cores}]") as context, spark_failures("MLlib failed"):
        from pyspark.sql import SparkSession

        yield SparkSession(context)


def cached_frame(spark: Any, table: pa.Table, vectors: bool = False) -> Any:
    """In memory, with one partition for each core. It goes by a file, which is much faster."""
    from pyspark.ml.linalg import VectorUDT
    from pyspark.sql.types import DoubleType, StructType

    reader, cores = spark.read, spark.sparkContext.defaultParallelism
    if vectors:
        schema = StructType().add("features", VectorUDT()).add("label", DoubleType())
        reader = reader.schema(schema.add("weight", DoubleType()))
    with tempfile.TemporaryDirectory() as folder:
        pq.write_table(table, path := os.path.join(folder, "rows.parquet"), row_group_size=1 << 14)
        frame = reader.parquet(path).repartition(cores).cache()
        frame.count()
    return frame


def labelled_frame(spark: Any, x: Any, y: Array, weights: Array) -> Any:
    rows, width = x.shape
    if sp.issparse(x):
        parts = x.indices.astype(np.int32), x.data
        indices, values = (pa.ListArray.from_arrays(x.indptr.astype(np.int32), p) for p in parts)
    else:
        indices = pa.nulls(rows, pa.list_(pa.int32()))
        values = pa.ListArray.from_arrays(np.arange(rows + 1, dtype=np.int32) * width, x.ravel())
    fields = [
        np.full(rows, not sp.issparse(x), np.int8),
        np.full(rows, width, np.int32),
        indices,
        values,
    ]
    features = pa.StructArray.from_arrays(fields, ["type", "size", "indices", "values"])
    return cached_frame(
        spark, pa.table({"features": features, "label": y, "weight": weights}), True
    )


def fit_logistic(
    frame: Any, lambda_: float, l1_ratio: float, intercept: bool, iterations: int
) -> tuple[Array, Array]:
    """The labels must be 0 to K - 1."""
    from pyspark.ml.classification import LogisticRegression

    model = LogisticRegression(
        regParam=lambda_, elasticNetParam=l1_ratio, **_exactly(intercept, iterations)
    ).fit(frame)
    return model.coefficientMatrix.toArray(), model.interceptVector.toArray()


def fit_squared(
    frame: Any, lambda_: float, l1_ratio: float, intercept: bool, iterations: int, deviation: float
) -> tuple[Array, Array]:
    """MLlib halves the loss, and divides the L2 penalty by the targets' `deviation`."""
    from pyspark.ml.regression import LinearRegression

    lasso, ridge = lambda_ * l1_ratio / 2, lambda_ * (1 - l1_ratio) * deviation / 2
    model = LinearRegression(
        regParam=lasso + ridge,
        elasticNetParam=lasso / (lasso + ridge or 1),
        solver="l-bfgs",
        **_exactly(intercept, iterations),
    ).fit(frame)
    return model.coefficients.toArray()[None], np.array([model.intercept])


def _exactly(intercept: bool, iterations: int) -> dict[str, Any]:
    fixed = {"standardization": False, "tol": 0.0, "weightCol": "weight"}
    return fixed | {"fitIntercept": intercept, "maxIter": iterations}


def ratings_frame(spark: Any, users: Array, items: Array, ratings: Array) -> Any:
    columns = {"user": users.astype(np.int32), "item": items.astype(np.int32), "rating": ratings}
    return cached_frame(spark, pa.table(columns))


def fit_als(
    frame: Any, factors: int, lambda_: float, alpha: float | None, iterations: int
) -> list[Array]:
    """With a block for each core, which is faster here than its default of ten."""
    from pyspark.ml.recommendation import ALS

    blocks = frame.sparkSession.sparkContext.defaultParallelism
    settings = {"rank": factors, "regParam": lambda_, "maxIter": iterations, "seed": 0}
    settings |= {} if alpha is None else {"implicitPrefs": True, "alpha": alpha}
    with tempfile.TemporaryDirectory() as folder:  # A long lineage would overflow the stack.
        frame.sparkSession.sparkContext.setCheckpointDir(folder)
        model = ALS(numUserBlocks=blocks, numItemBlocks=blocks, **settings).fit(frame)
        return _factor_tables(model)


def _factor_tables(model: Any) -> list[Array]:
    """The users' and the items', in the order of their ids."""
    tables = (frame.toArrow().sort_by("id") for frame in (model.userFactors, model.itemFactors))
    columns = (table["features"].combine_chunks() for table in tables)
    return [c.flatten().to_numpy().astype(np.float64).reshape(len(c), -1) for c in columns]
