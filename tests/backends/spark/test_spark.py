"""On real Spark. Starting it is slow, so each test makes the most of one start."""

import json
import os
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
from building import fit_arrays, fit_data, workers_of
from factoring import PROBLEMS, sample_ratings
from problems import CASES, objective, sample
from sparking import backend_of, load
from support import (
    INPUTS,
    REFERENCE,
    ROOT,
    SLOW_SOLVE,
    command,
    execute,
    finish,
    optimum,
    processes_below,
    python,
    random_problem,
    refusal,
    require,
    save_libsvm,
    slow_data,
    start,
    table,
    train,
    wait_for_iteration,
)

import hpcopt
from hpcopt.backends.mpi.backend import MpiBackend
from hpcopt.backends.spark import mllib
from hpcopt.backends.spark.execution import rounds
from hpcopt.errors import InputError
from hpcopt.factors.fit import fit_factors
from hpcopt.factors.loading import load_ratings
from hpcopt.io.options import ReadOptions
from hpcopt.linear.problem import LinearProblem
from hpcopt.optimize.options import SolverOptions
from hpcopt.optimize.stopping import StopRules

CLEAN = INPUTS / "clean.svm"


def test_the_same_solvers_reach_the_optimum(spark):
    x, y = random_problem(columns=10)
    data, best = load(spark, save_libsvm("data.svm", x, y)), optimum(x, y, c=0.05)
    searching = [(s, search) for s in ("lbfgs", "ncg", "gd") for search in ("pels", "wolfe")]
    for solver, search in [*searching, *((s, "auto") for s in ("tron", "newton", "fadl", "sgd"))]:
        rules = StopRules(max_iter=4 if solver == "sgd" else None)
        settings = {"solver": solver, "line_search": search, "batch_size": 50}
        fit, _ = fit_data(data, LinearProblem(c=0.05), rules, **settings)
        assert fit.progress.objective == pytest.approx(best, rel=0.01 if solver == "sgd" else 1e-6)


@pytest.mark.parametrize("name", ["biases", "implicit"])
def test_als_takes_the_same_steps_as_without_spark(spark, name):
    table, problem, fits = sample_ratings(), PROBLEMS[name], []
    rated = np.nonzero(~np.isnan(table))
    np.savetxt("r.csv", np.column_stack([*rated, table[rated]]), "%d", ",")
    for backend in backend_of(spark), MpiBackend(workers_of()):
        ratings, _ = load_ratings(backend, "r.csv", ReadOptions())
        fits.append(fit_factors(ratings, problem, SolverOptions("als"), StopRules(max_iter=2)))
    np.testing.assert_allclose(*(np.concatenate(fit.model.tables) for fit in fits), atol=1e-10)


def test_spark_mpi_and_mllib_agree_and_reach_the_reference(spark):
    for name in "softmax", "elastic net":
        problem, classes = CASES[name]
        x, y = sample(classes)
        frame = mllib.labelled_frame(spark, x, y, np.ones(len(y)))
        terms = frame, 1 / (problem.c * len(y)), problem.l1_ratio, True, 40
        theirs = mllib.fit_logistic(*terms) if classes else mllib.fit_squared(*terms, y.std(ddof=1))
        options = {"loss": problem.loss, "c": problem.c, "l1_ratio": problem.l1_ratio}
        hpcopt.fit_dataframe(frame, weight="weight", intercept=True, **options).save("model.h5")
        ours = hpcopt.load_model("model.h5")
        expected = pytest.approx(fit_arrays(x, y, problem)[0].progress.objective, rel=2e-6)
        assert objective(problem, x, y, ours.coef_, ours.intercepts) == expected
        assert objective(problem, x, y, *theirs) == expected
    for row in table(REFERENCE / "references.tsv"):
        if "rcv1" in row["file"]:
            fit, _ = fit_data(load(spark, REFERENCE / row["file"]), LinearProblem(row["loss"]))
            assert fit.progress.objective == pytest.approx(float(row["objective"]), rel=1e-6)


def test_standardizing_gives_mllibs_weights_from_vectors_of_both_kinds(spark):
    from pyspark.ml.classification import LogisticRegression
    from pyspark.ml.linalg import Vectors

    x, y = sample(2)
    x = np.column_stack([x.toarray()[:, :5] * [1, 10, 100, 1, 0.1], np.full(len(y), 3.0)])
    vectors = [
        Vectors.dense(r) if k % 2 else Vectors.sparse(6, dict(enumerate(r)))
        for k, r in enumerate(x)
    ]
    frame = spark.createDataFrame(zip(vectors, y.tolist(), strict=True), ["features", "label"])
    theirs = LogisticRegression(regParam=0.1, tol=1e-12).fit(frame)
    ours = hpcopt.fit_dataframe(frame, lambda_=0.1, intercept=True, standardize=True, gap=1e-14)
    np.testing.assert_allclose(ours.coef_[0], theirs.coefficients.toArray(), 1e-4, 1e-9)
    with pytest.raises(InputError, match="'y' has a null"):
        hpcopt.fit_dataframe(
            spark.createDataFrame([([1.0], 1), ([2.0], None)], "x array<double>, y int"),
            features="x",
            label="y",
        )


def test_executors_read_every_kind_of_file_and_place_a_bad_line(spark, monkeypatch):
    command("convert", CLEAN, "clean.h5")
    names = "packed.svm.xz", "spark-output", "windows.svm"
    shape = load(spark, CLEAN).shape
    assert all(
        load(spark, path, 3).shape == shape for path in ["clean.h5", *(INPUTS / n for n in names)]
    )
    assert load(spark, INPUTS / "table.csv", label="clicked").shape.rows == shape.rows
    Path("bad.svm").write_text(CLEAN.read_text() * 3 + "1 oops\n")
    with pytest.raises(InputError, match=f"bad.svm, line {3 * shape.rows + 1}: "):
        load(spark, "bad.svm")
    monkeypatch.setattr(rounds, "_SMALL_BYTES", 0)
    monkeypatch.setattr(rounds, "_BROADCAST_FROM", 0)
    fit, _ = fit_data(load(spark, CLEAN, 6), rules=StopRules(max_iter=1), solver="gd")
    assert fit.progress.objective == pytest.approx(
        train("--solver=gd", "--max-iter=1", CLEAN)["objective"]
    )


def test_spark_outlives_an_executor_where_mpi_ends_and_resumes():
    x, y = random_problem(columns=20)
    flags = "--solver", "gd", "--preconditioner", "none", "--trace", "trace", "--json", "s.json"
    flags += "--holdout", 0.01, save_libsvm("data.svm", x, y), "model.h5"
    expected = pytest.approx(train(*flags[:4], *flags[-4:-1])["objective"], rel=1e-9)

    on_spark = "--backend", "spark", "--master", "local-cluster[2,1,1024]"
    job = start(python("-m", "hpcopt.train", *on_spark, *flags))
    wait_for_iteration("trace", 1)
    os.kill(processes_below(job.pid, "CoarseGrainedExecutorBackend")[0], signal.SIGKILL)
    done = finish(job)
    assert done.returncode == 0 and "rebuilding" in done.stderr, done.stderr
    assert json.loads(Path("s.json").read_text())["objective"] == expected

    os.remove("trace")
    slow = (
        *SLOW_SOLVE,
        "--checkpoint",
        "saved",
        "--checkpoint-every",
        0,
        "--trace",
        "trace",
        slow_data(),
    )
    job = start(python("-m", "hpcopt.train", *slow, ranks=2))
    wait_for_iteration("trace", 3)
    os.kill(processes_below(job.pid, "hpcopt.train")[-1], signal.SIGKILL)
    assert finish(job, timeout=30).returncode != 0
    assert "resuming" in command("train", *slow, "--max-iter", 1, ranks=2).stderr


def test_the_spark_submit_wrapper_trains():
    venv = Path(sys.prefix)
    require((venv / "installed" / "spark").exists(), "the environment that launch/test makes")
    line = [ROOT / "launch/spark-submit", "--master", "local[2]", "--", "train", CLEAN, "model.h5"]
    done = execute([*map(str, line)], env={"HPCOPT_VENV": str(venv), "SPARK_LOCAL_IP": "127.0.0.1"})
    assert "objective  9.14858" in done.stdout and "2 Spark partitions" in done.stdout, done.stderr


def test_what_is_missing_or_cannot_work_is_named():
    on_spark = "--backend", "spark", CLEAN
    assert "Java 17" in refusal("train", *on_spark, env={"JAVA_HOME": "nowhere"})
    assert "needs MPI" in refusal("train", "--solver", "admm", *on_spark)
    assert "one process" in refusal("train", *on_spark, ranks=2)
    Path("sitecustomize.py").write_text("import sys; sys.modules['pyspark'] = None")
    assert "pip install" in refusal("train", *on_spark, env={"PYTHONPATH": "."})
    assert train(CLEAN, env={"PYTHONPATH": ".", "JAVA_HOME": "nowhere"})["converged"]
