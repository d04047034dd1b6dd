"""Loading data into a running Spark, and seeing what its executors hold."""

from pathlib import Path

from building import workers_of

from hpcopt.backends.spark.backend import SparkBackend
from hpcopt.io.options import ReadOptions


def backend_of(spark, partitions=2):
    return SparkBackend(spark.sparkContext, workers_of(), partitions)


def load(spark, path, partitions=2, **options):
    return backend_of(spark, partitions).load(str(path), ReadOptions(**options))


def left_behind(spark):
    """The folders of hpcopt's in a local session's executor, and the RDDs that are cached."""
    context = spark.sparkContext
    folder = context._jsc.sc().env().blockManager().diskBlockManager().localDirs()[0].getPath()
    return {*Path(folder).glob("hpcopt-*"), *context._jsc.getPersistentRDDs().keys()}
