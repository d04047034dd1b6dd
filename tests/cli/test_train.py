import json
import os
import pty
import shutil
from pathlib import Path

import numpy as np
import pytest
from sklearn import metrics
from support import (
    INPUTS,
    command,
    execute,
    finish,
    json_lines,
    optimum,
    python,
    random_problem,
    refusal,
    save_libsvm,
    start,
    table,
    train,
)

from hpcopt import load_model

CLEAN = INPUTS / "clean.svm"
CASES = table(INPUTS / "cases.tsv")
SUMMARY_KEYS = """
objective gap_bound converged stop_reason solver iterations line_search_evaluations
data_passes comm_rounds comm_vector_rounds comm_bytes rows features nonzeros ranks load_seconds
solve_seconds peak_rss_bytes test"""


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["file"])
def test_files_as_users_bring_them(case):
    arguments = *case["options"].split(), INPUTS / case["file"]
    if case["expected"].startswith("error: "):
        message = refusal("train", *arguments, "model.h5")
        assert case["file"] in message
        assert case["expected"].removeprefix("error: ") in message
        assert not os.listdir()
    else:
        found = train(*arguments)["objective"]
        assert found == pytest.approx(float(case["expected"]), rel=1e-6)


def test_summary_trace_and_test_metrics():
    x, y = random_problem(500)
    save_libsvm("train.svm", x[:300, :30], y[:300])
    save_libsvm("wider.svm", x[300:], y[300:])
    summary = train(
        "--test", "wider.svm", "--trace", "trace", "--solver", "ncg", "train.svm", ranks=3
    )
    assert set(SUMMARY_KEYS.split()) <= set(summary)
    assert summary["objective"] == pytest.approx(optimum(x[:300, :30], y[:300]), rel=1e-6)
    assert (summary["rows"], summary["features"], summary["ranks"]) == (300, 30, 3)
    trace = json_lines("trace")
    assert [line["iteration"] for line in trace] == list(range(summary["iterations"] + 1))
    assert trace[0]["objective"] == pytest.approx(300 * np.log(2))
    assert trace[-1]["comm_rounds"] == summary["comm_rounds"]

    scores, truth = x[300:, :30] @ load_model("model.h5").coef_[0], y[300:] > 0
    expected = {
        "accuracy": metrics.accuracy_score(truth, scores > 0),
        "log_loss": metrics.log_loss(truth, 1 / (1 + np.exp(-scores))),
        "auroc": metrics.roc_auc_score(truth, scores),
        "auprc": metrics.average_precision_score(truth, scores),
    }
    command("predict", "--json", "metrics.json", "wider.svm", "model.h5", "out", ranks=2)
    for found in summary["test"], json.loads(Path("metrics.json").read_text()):
        assert {key: found[key] for key in expected} == pytest.approx(expected)
    assert np.array_equal(np.loadtxt("out") > 0, scores > 0)


def test_regression_reports_rmse_and_predicts_values():
    x, y = random_problem(loss="squared")
    data = save_libsvm("data.svm", x, y)
    summary = train("--loss", "squared", "--test", data, data)
    expected = x @ np.linalg.solve((x.T @ x).toarray() + np.eye(40) / 2, x.T @ y)
    assert summary["test"]["rmse"] == pytest.approx(np.sqrt(np.mean((expected - y) ** 2)))
    found = np.array(command("predict", data, "model.h5").stdout.split(), float)
    np.testing.assert_allclose(found, expected, atol=1e-8)


@pytest.mark.parametrize(
    ("file", "labels"), [("labels-2-4.svm", ["2", "4"]), ("labels-words.svm", ["ham", "spam"])]
)
def test_predictions_come_back_in_the_users_labels_even_for_unlabelled_rows(file, labels):
    train(INPUTS / file)
    assert command("predict", "-", "model.h5", stdin=b"99:1\n").stdout == f"{labels[0]}\n"
    assert sorted(set(command("predict", INPUTS / file, "model.h5").stdout.split())) == labels


def test_holdout_keeps_the_same_rows_out_on_any_number_of_ranks():
    data = save_libsvm("data.svm", *random_problem(1000))
    one, three = (train("--holdout", 0.2, data, ranks=ranks) for ranks in (1, 3))
    assert one["rows"] + one["test"]["rows"] == 1000
    assert 150 < one["test"]["rows"] < 250
    assert three["test"] == pytest.approx(one["test"])


def test_a_warm_start_from_the_optimum_takes_no_iteration():
    train(CLEAN)
    assert train("--init", "model.h5", CLEAN)["iterations"] == 0


@pytest.mark.parametrize(
    ("option", "reason"), [("--max-iter", "max-iter"), ("--max-time", "max-time")]
)
def test_a_limit_gives_a_warning_a_model_and_exit_code_zero(option, reason):
    done = command("train", "-q", "--json", "s.json", option, 0, CLEAN, ranks=2)
    assert (done.stdout, done.stderr.count("warning: stopped short")) == ("", 1)
    summary = json.loads(Path("s.json").read_text())
    assert (summary["converged"], summary["stop_reason"]) == (False, reason)
    settings = load_model("clean.svm.model.h5").settings
    assert settings["c"] == 1 and "line_search" in settings and "rho" not in settings


def test_a_late_bad_line_names_its_place_and_leaves_the_old_model():
    save_libsvm("data.svm", *random_problem(3000))
    with open("data.svm", "a") as file:
        file.write("1 3:x\n")
    Path("model.h5").write_text("precious")
    assert "data.svm, line 3001: " in refusal("train", "data.svm", "model.h5", ranks=4)
    assert Path("model.h5").read_text() == "precious"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("missing.svm", "no such file"),
        ("a.svm nowhere/model.h5", "does not exist"),
        ("a.svm a.svm", "also an input"),
        ("a.svm words.svm", "holds data"),
        ("words.svm model.txt", "whole numbers"),
        ("--test words.svm a.svm", "ham is not one of the training labels"),
        ("--max-it 5 a.svm", "unrecognized"),
        ("-c nan a.svm", "above 0"),
        ("-c 1 --lambda 1 a.svm", "not allowed"),
        ("--solver tron --line-search pels a.svm", "does not apply to --solver tron"),
    ],
)
def test_bad_usage_is_refused_before_the_solve(arguments, cause):
    shutil.copy(CLEAN, "a.svm")
    shutil.copy(INPUTS / "labels-words.svm", "words.svm")
    assert cause in refusal("train", "--trace", "trace", *arguments.split(), ranks=2)
    assert sorted(os.listdir()) == ["a.svm", "words.svm"]


def test_one_huge_index_costs_no_memory():
    summary = train(INPUTS / "huge-index.svm")
    assert summary["features"] == 2_000_000_000
    assert load_model("model.h5").weights.shape == (1, 5)


def test_a_terminal_gets_one_redrawn_line_and_a_log_gets_plain_ones():
    screen, terminal = pty.openpty()
    finish(start(python("-m", "hpcopt.train", CLEAN), stderr=terminal))
    assert b"\riteration 0" in os.read(screen, 1 << 16)
    log = execute(python("-m", "hpcopt.train", CLEAN)).stderr
    assert "\niteration 1 " in log
    assert "\r" not in log
    assert "\x1b" not in log


def test_a_solve_whose_vectors_cannot_fit_is_refused_after_packing():
    command("generate", "clicks", "data.h5", "--scale", 0.05)
    given = "--solver", "lbfgs", "--history", 2000, "--memory", 1, "data.h5"
    assert "The model's vectors take much of it" in refusal("train", *given)
