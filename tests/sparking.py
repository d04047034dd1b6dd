"""Loading data into a running Spark, and seeing what its executors hold."""

import os
from functools import cache
from pathlib import Path

from building import workers_of

from hpcopt.backends.spark.backend import SparkBackend
from hpcopt.io.options import ReadOptions


def backend_of(spark, partitions=2):
    return SparkBackend(spark.sparkContext, workers_of(), partitions)


def load(spark, path, partitions=2, **options):
    return backend_of(spark, partitions).load(str(path), ReadOptions(**options))


@cache
def executor_folder(spark):
    """Where a local session's executor keeps its files."""
    folders = spark.sparkContext.parallelize([0], 1).map(lambda _: os.environ["SPARK_LOCAL_DIRS"])
    return Path(folders.first().split(",")[0])


def left_behind(spark):
    """The folders of hpcopt's on the executor, and the RDDs that are cached."""
    cached = spark.sparkContext._jsc.getPersistentRDDs().keys()
    return {*executor_folder(spark).glob("hpcopt-*"), *cached}


def numbered_rows(data):
    def rows_of(block, first_row):
        features = block.sparse()
        ones = (features[row : row + 1] for row in range(len(block)))
        return [
            (first_row + row, block.labels[row], one.indices.tolist(), one.all_values().tolist())
            for row, one in enumerate(ones)
        ]

    return [row for block in data.collect(rows_of) for row in block]
