"""hpcopt on MPI, hpcopt on Spark and Spark MLlib: seconds from loaded data to a true gap of 1e-6.

`fit_dataframe` and MLlib start from the same cached DataFrame. Then comes the price of a lost
worker: an executor is killed under Spark, and a rank under MPI.
"""

import json
import os
import signal
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import scipy.sparse as sp

from benchmarks.common import (
    arrays,
    data_file,
    hpcopt,
    median_seconds,
    parse_options,
    report,
    train,
)
from benchmarks.ladder import GAP, value_and_gradient
from hpcopt import fit_dataframe
from hpcopt.backends.spark import mllib


def race(name, spark, options):
    """All of hpcopt's times run to the proof. MLlib gets just the iterations that it needs."""
    from pyspark.ml.classification import LogisticRegression

    store, (x, y) = data_file(name, options.scale), arrays(name, options.scale)
    optimum = train(store, "--gap", 1e-10, ranks=options.cores)["objective"]
    runs = [train(store, ranks=options.cores) for _ in range(options.repeats)]
    on_mpi = statistics.median(run["solve_seconds"] for run in runs)

    if sp.issparse(x):
        x = x[:, np.unique(x.indices)]  # MLlib, too, is spared the empty columns.
    frame = mllib.labelled_frame(spark, x, (y + 1) / 2, np.ones(len(y)))
    peer = LogisticRegression(
        regParam=1 / len(y), fitIntercept=False, standardization=False, tol=1e-9
    )
    history = np.array(peer.setMaxIter(150).fit(frame).summary.objectiveHistory) * len(y)
    assert history.min() <= optimum * (1 + GAP), f"MLlib did not reach the gap on {name}"
    iterations = int(np.argmax(history <= optimum * (1 + GAP)))
    peer.setMaxIter(iterations)

    def seconds_to_the_gap(fit):
        found = []
        seconds = median_seconds(lambda: found.append(fit()), options.repeats)
        assert value_and_gradient(x, y, "logistic", 1, found[-1])[0] <= optimum * (1 + GAP)
        return seconds

    theirs = seconds_to_the_gap(lambda: peer.fit(frame).coefficients.toArray())
    if not options.quick:
        fit_dataframe(frame, max_iter=2)  # Its workers load their kernels, as MLlib's JVM has.
    on_spark = seconds_to_the_gap(lambda: fit_dataframe(frame).coef_[0])
    frame.unpersist()
    leads = (f"{theirs / ours:.1f}" for ours in (on_mpi, on_spark))
    return [
        name,
        f"{on_mpi:.3g}",
        f"{on_spark:.3g}",
        f"{theirs:.3g} ({iterations} iterations)",
        *leads,
    ]


def whole_command(store, flags, ranks, victim=None):
    """Its seconds, exit code and summary. The `victim` is killed half-way, if one is named."""
    with tempfile.TemporaryDirectory() as folder:
        trace, summary, model = (Path(folder, name) for name in ("t", "s", "m.h5"))
        line = hpcopt(
            "train", *flags, "--trace", trace, "--json", summary, store, model, ranks=ranks
        )
        start, quiet = time.perf_counter(), subprocess.DEVNULL
        job = subprocess.Popen(line, stdout=quiet, stderr=quiet)
        if victim:
            word, iteration = victim
            while not (trace.exists() and trace.read_text().count("\n") > iteration):
                assert job.poll() is None, "the run ended before anything could be killed"
                time.sleep(0.002)
            below = psutil.Process(job.pid).children(recursive=True)
            os.kill(
                [p for p in below if word in str(p.as_dict(["cmdline"]))][-1].pid, signal.SIGKILL
            )
        code = job.wait(3600)
        seconds = time.perf_counter() - start
        return seconds, code, json.loads(summary.read_text()) if code == 0 else None


def losses(options):
    store, solve = data_file("text", options.scale), ["--solver", "lbfgs", "-c", 100]
    on_spark = [*solve, "--backend", "spark", "--master", "local-cluster[2,1,1024]"]
    spark, _, summary = whole_command(store, on_spark, 1)
    half = summary["iterations"] // 2
    spark_hit, _, survived = whole_command(store, on_spark, 1, ("ExecutorBackend", half))
    with tempfile.TemporaryDirectory() as folder:
        saving = [*solve, "--checkpoint-every", 0.5, "--checkpoint"]
        mpi, _, whole = whole_command(store, [*saving, Path(folder, "a")], 2)
        until, code, _ = whole_command(
            store, [*saving, Path(folder, "b")], 2, ("hpcopt.train", half)
        )
        after, _, resumed = whole_command(store, [*saving, Path(folder, "b")], 2)
    ends = [run["objective"] for run in (summary, survived, whole, resumed)]
    assert code != 0 and max(ends) <= min(ends) * (1 + GAP)
    rows = [
        [name, f"{run['solve_seconds']:.1f}", f"{calm:.1f}", f"{hit:.1f}", f"{hit - calm:.1f}"]
        for name, run, calm, hit in (
            ("Spark", summary, spark, spark_hit),
            ("MPI", whole, mpi, until + after),
        )
    ]
    report(
        "lost-worker",
        ["Seconds", "Solve", "Whole command", "With one loss", "Cost of the loss"],
        rows,
    )

    # With losses at rate r that cost d each, work of length t takes t / (1 - r d).
    slower, rebuilding = summary["solve_seconds"] / whole["solve_seconds"], spark_hit - spark
    rows = []
    for wait in 0, 60, 600, 3600:
        restart = until + after - mpi + wait
        between = (slower * restart - rebuilding) / (slower - 1)
        rows.append([wait, f"{between:.0f}" if restart > rebuilding else "never"])
    report(
        "break-even",
        ["Seconds in the queue", "Spark pays with fewer seconds between losses than"],
        rows,
    )


def add_options(parser):
    parser.add_argument("--only", choices=["race", "losses"])
    parser.add_argument("--data", nargs="+", default=["text", "dense"], help="workloads to race on")


def main():
    options = parse_options(__doc__, add_options)
    if options.only != "losses":
        with mllib.mllib_session(options.cores) as spark:
            blas = spark._jvm.dev.ludovic.netlib.blas.BLAS.getInstance().getClass().getSimpleName()
            assert blas == "JNIBLAS", (
                "MLlib needs a native BLAS to be at its best: install OpenBLAS"
            )
            names = options.data[:1] if options.quick else options.data
            rows = [race(name, spark, options) for name in names]
        times = ["MPI", "`fit_dataframe`", "MLlib"]
        report("spark", ["Data", *times, "Lead of MPI", "Lead of `fit_dataframe`"], rows)
    if options.only == "losses" or not (options.only or options.quick):  # A test does this in CI.
        losses(options)


if __name__ == "__main__":
    main()
