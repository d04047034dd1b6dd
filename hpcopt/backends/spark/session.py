"""This module starts Spark, reads its settings, and turns its failures into plain messages."""

from __future__ import annotations

import importlib.util
import math
import os
import re
import shutil
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from hpcopt.errors import Failure, InputError

NO_CONNECT = (
    "Spark Connect cannot run hpcopt's tasks, so run this program through spark-submit or in a "
    "classic session, with spark.api.mode=classic."
)
_SETTLING_SECONDS = 2.0  # without a new executor, after which all are taken to have come
_MOST_WAITING_SECONDS = 300.0
_LONGEST_SOCKET_FOLDER = 55  # bytes; a socket's path may have about 100, and Spark adds 43
_DEFAULTS = {
    "spark.app.name": "hpcopt",
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
    "spark.driver.maxResultSize": "0",
    "spark.broadcast.compress": "false",  # Weights do not compress.
    "spark.executorEnv.OPENBLAS_NUM_THREADS": "1",
}


def missing() -> str | None:
    """Return what must be installed before Spark can start, if anything."""
    if not importlib.util.find_spec("pyspark"):
        return "PySpark. Install it with: pip install 'pyspark>=4' pandas"
    home = os.environ.get("JAVA_HOME")
    if not shutil.which(os.path.join(home, "bin", "java") if home else "java"):
        return (
            "Java 17 or later, on the PATH or in JAVA_HOME: on Debian,"
            " apt install default-jre-headless"
        )
    return None


@contextmanager
def spark_context(master: str | None) -> Iterator[Any]:
    """Start Spark. Under spark-submit, its options come first and hpcopt's only fill the gaps."""
    if what := missing():
        raise InputError(f"the Spark path needs {what}")
    is_connect = os.environ.get("SPARK_REMOTE") or os.environ.get("SPARK_CONNECT_MODE_ENABLED")
    if is_connect or (master or "").startswith("sc://"):
        raise InputError(NO_CONNECT)
    warnings.filterwarnings("ignore", category=FutureWarning, module="pyspark")
    from pyspark import SparkConf, SparkContext

    defaults = dict(_DEFAULTS)
    if "PYSPARK_GATEWAY_PORT" not in os.environ:
        master = master or "local[*]"
        quiet = Path(__file__).with_name("log4j2.properties").as_uri()
        defaults["spark.driver.defaultJavaOptions"] = f"-Dlog4j2.configurationFile={quiet}"
        os.environ.setdefault("SPARK_DRIVER_MEMORY", "4g")
    if master and master.startswith("local"):
        os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
    os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    with spark_failures(f"Spark did not start on {master or 'its master'}"):
        at_launch = SparkConf(loadDefaults=False).setAll(list(defaults.items()))
        SparkContext._ensure_initialized(conf=at_launch)
        conf = SparkConf()
        if _has_room_for_sockets(master or conf.get("spark.master", ""), SparkContext._jvm):
            defaults["spark.python.unix.domain.socket.enabled"] = "true"
        for name, value in defaults.items():
            conf.setIfMissing(name, value)
        context = SparkContext(master, conf=conf)
    try:
        with spark_failures(f"Spark's executors did not start on {context.master}"):
            _await_executors(context)
        yield context
    finally:
        context.stop()


@contextmanager
def spark_failures(what: str) -> Iterator[None]:
    """Turn a Java stack trace into a Failure that gives its cause."""
    from py4j.protocol import Py4JError
    from pyspark.errors import PySparkException

    try:
        yield
    except (Py4JError, PySparkException) as error:
        text = str(error)
        causes = re.findall(r"(?m)^(?:: |Caused by: )?[\w.$]*(?:Error|Exception): (.+)", text)
        cause = (causes or text.splitlines() or ["no reason was given"])[-1]
        if "No module named" in cause:
            cause += ". The executors' Python (PYSPARK_PYTHON) needs hpcopt installed"
        kind = InputError if "Could not parse Master URL" in text else Failure
        raise kind(f"{what}: {cause[:500].rstrip('.')}.") from None


def default_partitions(context: Any, pieces: int) -> int:
    """Return one partition for each core, since each costs a task in every round.

    Under dynamic allocation the cores are yet to come, so the data's own `pieces` ask for them.
    """
    if not is_dynamic(context):
        return context.defaultParallelism
    conf = context.getConf()
    executors = float(conf.get("spark.dynamicAllocation.maxExecutors", "inf"))
    cores = executors * int(conf.get("spark.executor.cores", "1"))
    return max(context.defaultParallelism, int(min(pieces, cores)))


def is_dynamic(context: Any) -> bool:
    """Return whether Spark asks for executors only when tasks wait for them."""
    is_enabled = context.getConf().get("spark.dynamicAllocation.enabled", "").lower() == "true"
    return is_enabled and not is_local(context.master)


def result_limit(context: Any) -> float:
    """Return how many bytes the driver accepts from one job, which may be infinite."""
    return context._jsc.sc().conf().getSizeAsBytes("spark.driver.maxResultSize", "1g") or math.inf


def count_executors(context: Any) -> int:
    if is_local(context.master):
        return 1
    return len(context._jsc.sc().statusTracker().getExecutorInfos()) - 1  # The driver is listed.


def is_local(master: str) -> bool:
    """Return whether the tasks run inside the driver."""
    return bool(re.fullmatch(r"local(\[.*\])?", master))


def _has_room_for_sockets(master: str, jvm: Any) -> bool:
    """Return whether Unix sockets, which are quicker than TCP, are sure to work.

    They lie in the JVM's temporary folder. An executor's is unknown here, and on YARN too long.
    """
    folder = jvm.java.lang.System.getProperty("java.io.tmpdir")
    return is_local(master) and len(os.fsencode(folder)) <= _LONGEST_SOCKET_FOLDER


def _await_executors(context: Any) -> None:
    """Wait for the executors, since the partitions stay with those that are there at first."""
    if is_local(context.master):
        return
    if is_dynamic(context):
        threading.Thread(target=_ask_for_an_executor, args=[context], daemon=True).start()
    start = changed = time.monotonic()
    executors = 0
    while not executors or time.monotonic() - changed < _SETTLING_SECONDS:
        if context._jsc.sc().isStopped() or time.monotonic() - start > _MOST_WAITING_SECONDS:
            raise Failure(f"{context.master}: gave no executor. Check the URL and its workers.")
        if (now := count_executors(context)) != executors:
            executors, changed = now, time.monotonic()
        time.sleep(0.1)


def _ask_for_an_executor(context: Any) -> None:
    with suppress(Exception):  # The thread that waits reports any failure.
        context.parallelize([0], 1)._jrdd.count()
