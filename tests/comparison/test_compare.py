import base64
import csv
import json
import re
import shutil
from contextlib import ExitStack
from pathlib import Path

import every_loss
import numpy as np
import pytest
from building import fit_arrays
from factoring import sample_ratings
from problems import sample
from support import INPUTS, command, refusal, require, save_libsvm

from hpcopt.backends.spark.session import missing
from hpcopt.comparison.peers.mllib import FROM_ITS_FRAME
from hpcopt.comparison.peers.registry import PEERS
from hpcopt.comparison.subjects import FORMULAS, subject_of
from hpcopt.errors import InputError
from hpcopt.linear.losses.registry import LOSSES
from hpcopt.linear.problem import LinearProblem

TRACE = "".join(json.dumps({"seconds": k, "objective": 2 + 10.0**-k}) + "\n" for k in range(1, 9))


def results():
    with open("out/results.csv", encoding="utf-8-sig") as file:
        return {row["contender"]: row for row in csv.DictReader(file)}


def test_back_ends_and_peers_reach_one_optimum_and_a_failure_stops_no_other():
    require(not missing() and shutil.which("liblinear-train"), "Spark and LIBLINEAR's tools")
    flags = "--solvers", "cocoa", "--ranks", "1,2", "--backends", "mpi,spark", "--lambda", 0.1
    done = command(
        "compare", *flags, "--holdout", 0.2, "--output", "out", save_libsvm("d", *sample(2))
    )
    rows = results()
    failed = {name for name, row in rows.items() if "needs MPI" in row["ended by"]}
    assert failed == {"cocoa, 1 Spark partition", "cocoa, 2 Spark partitions"}
    assert set(rows) - failed == {"cocoa, 1 rank", "cocoa, 2 ranks", *PEERS, FROM_ITS_FRAME}
    for name in set(rows) - failed:
        assert 0 <= float(rows[name]["last gap"]) <= 1e-6 and name in done.stdout
        expected = float(rows["mllib"]["test log_loss"])
        assert float(rows[name]["test log_loss"]) == pytest.approx(expected, rel=1e-2)
    page = Path("out/report.html").read_text()
    assert all(
        text in page for text in ("came within 1e-06", " rows, ", "--lambda=0.1", "pyspark ")
    )
    assert page.count("<img") == 6 and not re.search(r'(src|href)="(?!data:)', page)


@pytest.mark.parametrize("peer", ["scikit-learn", "liblinear", "liblinear-train"])
@pytest.mark.parametrize(
    ("classes", "terms"),
    [
        (3, {"loss": "squared-hinge", "lambda_": 0.1}),
        (2, {"l1_ratio": 1.0, "c": 0.3}),
        (0, {"loss": "squared", "c": 0.1}),
    ],
)
def test_a_peer_minimises_our_objective(peer, classes, terms, monkeypatch):
    if peer == "liblinear-train":
        monkeypatch.setattr("importlib.util.find_spec", lambda name, package=None: None)
    peer = PEERS[peer.removesuffix("-train")]
    require(peer.is_installed(), "LIBLINEAR")
    x, y = sample(classes)
    task = {"data": save_libsvm("d", x, y), "problem": terms, "reading": {}, "cores": 1}
    subject = subject_of(task | {"test": None, "holdout": None})
    with ExitStack() as stack:
        found = subject.judge(peer.prepare(subject, 1, stack)(8.0))["objective"]
    assert found == pytest.approx(
        fit_arrays(x, y, LinearProblem(**terms))[0].progress.objective, rel=1e-6
    )


@pytest.mark.parametrize("peer", ["scikit-learn", "liblinear"])
@pytest.mark.parametrize("loss", LOSSES)
def test_a_peer_reaches_the_optimum_of_every_loss_or_says_why_not(peer, loss):
    assert loss in FORMULAS
    require(PEERS[peer].is_installed(), "LIBLINEAR")
    data, problem = save_libsvm("d", *every_loss.sample(loss)), {"loss": loss, "c": every_loss.C}
    subject = subject_of({"data": data, "problem": problem, "reading": {}, "cores": 1})
    lacking = {"scikit-learn": ["huber"], "liblinear": ["huber", "poisson", "gamma", "tweedie"]}
    with ExitStack() as stack:
        if loss in lacking[peer]:
            with pytest.raises(InputError, match="cannot minimise this objective: it has no"):
                PEERS[peer].prepare(subject, 1, stack)
        else:
            found = subject.judge(PEERS[peer].prepare(subject, 1, stack)(8.0))["objective"]
            assert found == pytest.approx(every_loss.optimum(loss), rel=1e-6)


def test_a_power_and_an_exposure_reach_the_peer():
    x, y = every_loss.sample("tweedie")
    data = save_libsvm("d", np.column_stack([x.toarray(), 1 + np.arange(len(y)) % 3]), y)
    problem = "--loss", "tweedie", "--tweedie-power", 1.3, "--exposure", 9, "--intercept"
    flags = "--solvers", "auto", "--ranks", 1, "--peers", "scikit-learn", "--holdout", 0.2
    command("compare", *problem, *flags, "--output", "out", data)
    ours, theirs = results().values()
    assert abs(float(theirs["last gap"])) <= 1e-6 and abs(float(ours["last gap"])) <= 1e-6
    assert float(theirs["test deviance"]) == pytest.approx(float(ours["test deviance"]), rel=1e-2)


def test_names_of_traces_stay_text():
    names = "=1+1", "<script>alert(1)<.script> $a^$", "_hidden"
    for name in names:
        Path(name).write_text(TRACE + '{"seconds": 9, "obj')
    command("compare", *(f"--trace={name}" for name in names), "--output", "out")
    assert list(results()) == ["'=1+1", *names[1:]]
    assert results()["_hidden"]["seconds"] == "6"
    page = Path("out/report.html").read_text()
    drawing = base64.b64decode(re.search('base64,([^"]*)', page)[1]).decode()
    assert "<script" not in page + drawing and "&lt;script&gt;" in page and "_hidden" in drawing


def test_bad_input_is_refused_once():
    Path("trace").write_text("{}\n" + TRACE)
    assert "trace, line 1" in refusal("compare", "--trace", "trace", "--output", "out")
    assert "line" in refusal("compare", INPUTS / "bad-nan.svm", "--output", "out")


def test_networks_are_compared_with_scikit_learns():
    flags = (
        "--hidden",
        3,
        "-c",
        0.1,
        "--solvers",
        "lbfgs",
        "--line-searches",
        "pels,wolfe",
        "--ranks",
        1,
    )
    command("compare", *flags, "--gap", 0.05, "--output", "out", save_libsvm("d", *sample(3)))
    assert list(results()) == [
        "lbfgs with pels, 1 rank",
        "lbfgs with wolfe, 1 rank",
        "scikit-learn",
    ]
    assert all(float(row["last gap"]) <= 0.05 for row in results().values())


def test_factorisations_are_compared_on_both_back_ends_and_with_mllibs():
    require(not missing(), missing())
    table = sample_ratings()
    rated = np.nonzero(~np.isnan(table))
    np.savetxt("r.csv", np.column_stack([*rated, table[rated]]), "%d", ",")
    flags = "--factors", 3, "--lambda", 1, "--solvers", "als-ncg", "--ranks", 2, "--holdout", 0.2
    command("compare", *flags, "--backends", "mpi,spark", "--output", "out", "r.csv")
    on_mpi, on_spark, theirs, from_frame = results().values()
    assert float(on_spark["test rmse"]) == pytest.approx(float(on_mpi["test rmse"]), rel=1e-8)
    assert max(float(row["last gap"]) for row in (on_mpi, on_spark, theirs, from_frame)) <= 0.01
