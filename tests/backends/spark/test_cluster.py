"""Spark with separate executors, set up as a cluster's owner might."""

import os
import sys
from pathlib import Path

from support import INPUTS, execute, refusal


def test_a_cluster_with_yarns_folders_no_executors_no_locality_and_small_results():
    temporary = Path("appcache/application_1700000000000_0001/container_01_000002/tmp").absolute()
    temporary.mkdir(parents=True)
    settings = {
        "dynamicAllocation.enabled": "true",
        "dynamicAllocation.schedulerBacklogTimeout": "1s",
        "locality.wait": "0",
        "driver.maxResultSize": "2m",
        "executor.extraJavaOptions": f"-Djava.io.tmpdir={temporary}",
    }
    line = [Path(sys.executable).with_name("spark-submit"), "--master", "local-cluster[2,1,1024]"]
    line += [word for item in settings.items() for word in ("--conf", "spark." + "=".join(item))]
    line += [Path(__file__).with_name("on_a_strict_cluster.py"), INPUTS / "clean.svm"]
    env = {"SPARK_LOCAL_IP": "127.0.0.1", "SPARK_LOCAL_DIRS": os.getcwd()}
    env |= dict.fromkeys(["PYSPARK_PYTHON", "PYSPARK_DRIVER_PYTHON"], sys.executable)
    env["PATH"] = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    done = execute(list(map(str, line)), env=env, timeout=400)
    assert done.returncode == 0 and "all is well" in done.stdout, done.stdout


def test_spark_connect_gets_one_sentence():
    on_spark = "--backend", "spark", INPUTS / "clean.svm"
    assert "Spark Connect cannot" in refusal("train", "--master", "sc://localhost", *on_spark)
