"""spark-submit runs this for test_cluster.py, on a cluster that starts without executors."""

import os
import signal
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import psutil
import pytest
from pyspark.ml.linalg import Vectors
from pyspark.sql import SparkSession

import hpcopt
from hpcopt.backends.spark.backend import SparkBackend
from hpcopt.backends.spark.sources.frames import RowColumns, frame_dataset
from hpcopt.errors import Failure
from hpcopt.io.options import LabelRule
from hpcopt.parallel.communicator import Communicator
from hpcopt.parallel.threads import Threads, Workers

WIDTH, PARTS, ROWS = 60_000, 7, 21  # Seven whole vectors would pass spark.driver.maxResultSize.
LOG = os.path.abspath("computed")
WORKERS = Workers(Communicator(), Threads())


def rows_of(number):
    with open(LOG, "a") as file:
        file.write(f"{number}\n")
    for k in range(number, ROWS, PARTS):
        places = np.arange(k, WIDTH, ROWS)
        yield Vectors.sparse(WIDTH, places, np.full(places.size, 0.01)), float(k)


def executors():
    below = psutil.Process().parent().children(recursive=True)
    return [p for p in below if "CoarseGrainedExecutorBackend" in str(p.as_dict(["cmdline"]))]


with SparkBackend.start(WORKERS, None, None) as backend:
    assert backend.load(sys.argv[1]).shape.rows == 24
    spark, context = SparkSession(backend.context), backend.context
    before = set(Path().rglob("hpcopt-*"))
    assert before, "the executors' folders must lie where this test looks"

    schema = spark.createDataFrame([(Vectors.dense([0.0]), 0.0)], ["features", "label"]).schema
    frame = spark.createDataFrame(context.parallelize(range(PARTS), PARTS).flatMap(rows_of), schema)
    model = hpcopt.fit_dataframe(frame, loss="squared", solver="lbfgs", partitions=PARTS)
    # No two rows share a column, so each is a ridge problem of its own.
    k = np.arange(WIDTH) % ROWS
    expected = 2 * 0.01 * k / (1 + 2 * 0.01**2 * np.bincount(k)[k])
    np.testing.assert_allclose(model.coef_[0], expected, atol=1e-3)
    assert set(Counter(Path(LOG).read_text().split()).values()) == {1}
    assert len(executors()) == 2
    assert set(Path().rglob("hpcopt-*")) == before

    changing = spark.range(0, 40, 1, 4).selectExpr(
        "array(double(reflect('java.lang.Math', 'random'))) features", "id % 2 label"
    )
    names = RowColumns("features", "label")
    with (
        pytest.raises(Failure, match="now has other rows"),
        frame_dataset(changing, names, LabelRule.REQUIRED, 4, WORKERS) as data,
    ):
        holder = data.gather(lambda _: psutil.Process().parent().ppid())[0]
        assert holder in [executor.pid for executor in executors()]
        os.kill(holder, signal.SIGKILL)
        data.gather(len)
    print("all is well")
