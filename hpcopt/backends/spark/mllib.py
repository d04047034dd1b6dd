"""This module runs Spark MLlib as a peer, set to minimise the same functions as hpcopt.

Each fit takes hpcopt's `lambda_`, and returns weights by output and column, and intercepts.
"""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import scipy.sparse as sp

from hpcopt.backends.spark.session import is_local, spark_context, spark_failures

Array = np.ndarray
Weights = tuple[Array, Array]
MOST_NORMAL_FEATURES = 4096  # for MLlib's normal equations, on which its GLMs rest too
_GROUP_ENTRIES = 1 << 22  # in one row group of the file that carries a matrix


@contextmanager
def mllib_session(cores: int, master: str | None = None) -> Iterator[Any]:
    """Provide a session on `master`, or else on that many local cores."""
    os.environ.setdefault("SPARK_DRIVER_MEMORY", "8g")
    with spark_context(master or f"local[{cores}]") as context, spark_failures("MLlib failed"):
        from pyspark.sql import SparkSession

        yield SparkSession(context)


def labelled_frame(
    spark: Any,
    x: Any,
    y: Array,
    weights: Array,
    offsets: Array | None = None,
    partitions: int | None = None,
) -> Any:
    """Return a cached DataFrame of `features`, `label`, `weight` and, if given, `offset`."""
    from pyspark.ml.linalg import VectorUDT
    from pyspark.sql.types import DoubleType, StructType

    numbers = {"label": y, "weight": weights} | ({} if offsets is None else {"offset": offsets})
    schema = StructType().add("features", VectorUDT())
    for name in numbers:
        schema.add(name, DoubleType())
    step = max(1, _GROUP_ENTRIES * len(y) // max(1, x.size))
    groups = (slice(start, start + step) for start in range(0, len(y), step))
    tables = (
        pa.table({"features": _vectors(x[rows])} | {k: v[rows] for k, v in numbers.items()})
        for rows in groups
    )
    return _cached_frame(spark, tables, partitions, schema)


def ratings_frame(
    spark: Any, users: Array, items: Array, ratings: Array, partitions: int | None = None
) -> Any:
    """Return a cached DataFrame of `user`, `item` and `rating`."""
    columns = {"user": users.astype(np.int32), "item": items.astype(np.int32), "rating": ratings}
    return _cached_frame(spark, [pa.table(columns)], partitions)


def fit_logistic(
    frame: Any, lambda_: float, l1_ratio: float, intercept: bool, iterations: int
) -> Weights:
    """Fit the logistic loss or a softmax. The labels must be 0 to K - 1."""
    from pyspark.ml.classification import LogisticRegression

    settings = _exactly(intercept, iterations) | {"standardization": False}
    model = LogisticRegression(regParam=lambda_, elasticNetParam=l1_ratio, **settings).fit(frame)
    return model.coefficientMatrix.toArray(), model.interceptVector.toArray()


def fit_hinge(frame: Any, lambda_: float, intercept: bool, iterations: int) -> Weights:
    from pyspark.ml.classification import LinearSVC

    settings = _exactly(intercept, iterations) | {"standardization": False}
    return _single_output(LinearSVC(regParam=lambda_, **settings).fit(frame))


def fit_squared(
    frame: Any,
    lambda_: float,
    l1_ratio: float,
    intercept: bool,
    iterations: int,
    deviation: float,
    solver: str = "l-bfgs",
) -> Weights:
    """Fit the squared loss, which MLlib halves. It divides the L2 penalty by `deviation`.

    That is the targets' sample deviation for `l-bfgs`, and their population's for `normal`.
    """
    from pyspark.ml.regression import LinearRegression

    lasso, ridge = lambda_ * l1_ratio / 2, lambda_ * (1 - l1_ratio) * deviation / 2
    estimator = LinearRegression(
        regParam=lasso + ridge,
        elasticNetParam=lasso / (lasso + ridge or 1),
        solver=solver,
        standardization=False,
        **_exactly(intercept, iterations),
    )
    return _single_output(estimator.fit(frame))


def fit_glm(
    frame: Any, power: float, lambda_: float, intercept: bool, iterations: int, curvature: float
) -> Weights:
    """Fit a log link whose variance is mean^power: 1 is Poisson's, and 2 is gamma's.

    MLlib multiplies its penalty by the mean working weight, so it needs that `curvature`: the
    weighted mean of mean^(2 - power) at the optimum. For Poisson with an intercept it is the mean
    target.
    """
    from pyspark.ml.regression import GeneralizedLinearRegression

    settings = _exactly(intercept, iterations) | {"regParam": lambda_ / curvature}
    if power in (1, 2):
        settings |= {"family": "poisson" if power == 1 else "gamma", "link": "log"}
    else:
        settings |= {"family": "tweedie", "variancePower": power, "linkPower": 0.0}
    if "offset" in frame.columns:
        settings["offsetCol"] = "offset"
    return _single_output(GeneralizedLinearRegression(**settings).fit(frame))


def fit_als(
    frame: Any, factors: int, lambda_: float, alpha: float | None, iterations: int
) -> list[Array]:
    """Return the users' and the items' factors, in the order of their ids.

    There is a block for each partition, which is faster than MLlib's default of ten.
    """
    from pyspark.ml.recommendation import ALS

    blocks, context = frame.rdd.getNumPartitions(), frame.sparkSession.sparkContext
    settings = {"rank": factors, "regParam": lambda_, "maxIter": iterations, "seed": 0}
    if alpha is not None:
        settings |= {"implicitPrefs": True, "alpha": alpha}
    with _shared_folder(context) as folder:  # A long lineage would overflow the stack.
        context.setCheckpointDir(folder.as_uri())
        model = ALS(numUserBlocks=blocks, numItemBlocks=blocks, **settings).fit(frame)
        return [_factor_table(model.userFactors), _factor_table(model.itemFactors)]


def _exactly(intercept: bool, iterations: int) -> dict[str, Any]:
    return {"fitIntercept": intercept, "maxIter": iterations, "tol": 0.0, "weightCol": "weight"}


def _single_output(model: Any) -> Weights:
    return model.coefficients.toArray()[None], np.array([model.intercept])


def _factor_table(frame: Any) -> Array:
    rows = frame.toArrow().sort_by("id")["features"].combine_chunks()
    return rows.flatten().to_numpy().astype(np.float64).reshape(len(rows), -1)


def _vectors(x: Any) -> pa.Array:
    """Return a matrix's rows as Spark stores MLlib's vectors."""
    rows, width = x.shape
    if sp.issparse(x):
        offsets = x.indptr.astype(np.int32)
        indices = pa.ListArray.from_arrays(offsets, x.indices.astype(np.int32))
        values = pa.ListArray.from_arrays(offsets, x.data)
    else:
        indices = pa.nulls(rows, pa.list_(pa.int32()))
        values = pa.ListArray.from_arrays(np.arange(rows + 1, dtype=np.int32) * width, x.ravel())
    kinds, sizes = np.full(rows, not sp.issparse(x), np.int8), np.full(rows, width, np.int32)
    return pa.StructArray.from_arrays(
        [kinds, sizes, indices, values], ["type", "size", "indices", "values"]
    )


def _cached_frame(
    spark: Any, tables: Iterable[pa.Table], partitions: int | None, schema: Any = None
) -> Any:
    """Return the tables as one DataFrame in memory. They go by files, which is much faster."""
    context = spark.sparkContext
    reader = spark.read.schema(schema) if schema else spark.read
    with _shared_folder(context) as folder:
        for number, table in enumerate(tables):
            pq.write_table(table, folder / f"{number}.parquet", use_dictionary=False)
        frame = reader.parquet(f"file:{folder}")
        frame = frame.repartition(partitions or context.defaultParallelism).cache()
        frame.count()
    return frame


@contextmanager
def _shared_folder(context: Any) -> Iterator[Path]:
    """Provide a temporary folder. For executors elsewhere, it is in the working directory."""
    parent = None if is_local(context.master) else os.getcwd()
    with tempfile.TemporaryDirectory(prefix="hpcopt-mllib-", dir=parent) as folder:
        yield Path(folder)
