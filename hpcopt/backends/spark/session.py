"""Starting Spark, and saying what is missing if it cannot start."""

from __future__ import annotations

import importlib.util
import os
import re
import shutil
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hpcopt.errors import Failure, InputError

_SETTLING_SECONDS = 2.0  # without a new executor, after which all are taken to have come
_MOST_WAITING_SECONDS = 300.0
_DEFAULTS = {
    "spark.app.name": "hpcopt",
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
    "spark.driver.maxResultSize": "0",
    "spark.broadcast.compress": "false",  # Weights do not compress.
    "spark.python.unix.domain.socket.enabled": "true",  # TCP delays each task's small messages.
    "spark.executorEnv.OPENBLAS_NUM_THREADS": "1",
}


def missing() -> str | None:
    """What must be installed first, if anything."""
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
def spark_context(master: str | None, **settings: str) -> Iterator[Any]:
    """Under spark-submit, its options come first, and hpcopt's defaults only fill the gaps."""
    if what := missing():
        raise InputError(f"the Spark path needs {what}")
    warnings.filterwarnings("ignore", category=FutureWarning, module="pyspark")
    from pyspark import SparkConf, SparkContext

    defaults = _DEFAULTS | settings
    if "PYSPARK_GATEWAY_PORT" not in os.environ:
        master = master or "local[*]"
        quiet = Path(__file__).with_name("log4j2.properties").as_uri()
        defaults["spark.driver.defaultJavaOptions"] = f"-Dlog4j2.configurationFile={quiet}"
        os.environ.setdefault("SPARK_DRIVER_MEMORY", "4g")
    if master and master.startswith("local"):
        os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
    os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    with spark_failures(f"Spark did not start on {master or 'its master'}"):
        SparkContext._ensure_initialized(
            conf=SparkConf(loadDefaults=False).setAll([*defaults.items()])
        )
        conf = SparkConf()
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
    """Turn a Java stack trace into its cause."""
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


def _await_executors(context: Any) -> None:
    """The partitions are dealt to the executors that are there, so wait for them."""
    if re.fullmatch(r"local(\[.*\])?", context.master):
        return
    start = changed = time.monotonic()
    executors = 0
    while not executors or time.monotonic() - changed < _SETTLING_SECONDS:
        if context._jsc.sc().isStopped() or time.monotonic() - start > _MOST_WAITING_SECONDS:
            raise Failure(f"{context.master}: gave no executor. Check the URL and its workers.")
        if (now := len(context._jsc.sc().statusTracker().getExecutorInfos()) - 1) != executors:
            executors, changed = now, time.monotonic()
        time.sleep(0.1)
