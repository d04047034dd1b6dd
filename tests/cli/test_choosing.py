"""Cross-validation, the search for C, early stopping, and what `predict` can add."""

import json
from pathlib import Path

import numpy as np
import pytest
from building import dataset, folds_of, workers_of
from problems import sample
from sklearn import metrics
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import PredefinedSplit, cross_val_predict
from support import command, json_lines, random_problem, save_libsvm, train

from hpcopt import load_model


def peer(c):
    return LogisticRegression(C=c, solver="newton-cg", tol=1e-10)


@pytest.mark.parametrize("ranks", [1, 3])
def test_the_search_scores_as_scikit_learn_does_on_the_same_folds_and_refits(ranks):
    x, y = sample(3)
    flags = "--intercept", "-v", 4, "--search-values", "1,0.01,100", "--metric", "log_loss"
    flags += "--gap", 1e-12, "--plot", "search.png", save_libsvm("data.svm", x, y)
    search = train(*flags, ranks=ranks)["cross_validation"]
    folds = PredefinedSplit(folds_of(dataset(x, y, workers_of()), [0.0, 1.0, 2.0], 4, 0)[0])
    for line in search["path"]:
        predicted = cross_val_predict(peer(line["c"]), x, y, cv=folds, method="predict_proba")
        assert line["log_loss"] == pytest.approx(metrics.log_loss(y, predicted), rel=1e-4)
        assert line["accuracy"] == pytest.approx(np.mean(predicted.argmax(axis=1) == y))
    assert [line["c"] for line in search["path"]] == [0.01, 1, 100] and search["best"]["c"] == 1
    np.testing.assert_allclose(load_model("model.h5").coef_, peer(1).fit(x, y).coef_, atol=1e-4)
    assert Path("search.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("flags", [["-C"], ["-C", "--loss", "squared", "--lambda", "10"]])
def test_the_doubling_search_prints_its_table_and_passes_its_best_value(flags):
    done = command("train", *flags, "--json", "s.json", save_libsvm("data.svm", *sample(2)), "m.h5")
    search = json.loads(Path("s.json").read_text())["cross_validation"]
    assert 0 < search["path"].index(search["best"]) < len(search["path"]) - 1
    assert done.stdout.splitlines()[len(search["path"]) + 1].startswith("Best ")


@pytest.mark.parametrize("ranks", [1, 2])
def test_early_stopping_keeps_the_weights_that_predict_best(ranks):
    flags = "-c", 1e4, "--holdout", 0.5, "--early-stopping", 3, "--trace", "trace"
    summary = train(*flags, save_libsvm("data.svm", *random_problem(300, 100)), ranks=ranks)
    losses = [line["test"]["log_loss"] for line in json_lines("trace")]
    assert summary["stop_reason"] == "held-out" and not summary["converged"]
    assert summary["test"]["log_loss"] == min(losses) == losses[-4]


def test_predict_gives_probabilities_and_decision_values_by_class():
    x, y = sample(3)
    train("--intercept", "--gap", 1e-14, "--standard-errors", save_libsvm("data.svm", x, y))
    fitted = peer(1).fit(x, y)
    for flag, method in (
        ("--probabilities", "predict_proba"),
        ("--decision-values", "decision_function"),
    ):
        header, *lines = command(
            "predict", flag, "data.svm", "model.h5", ranks=2
        ).stdout.splitlines()
        assert header.split("\t") == ["prediction", "0", "1", "2"]
        expected = np.column_stack([fitted.predict(x), getattr(fitted, method)(x)])
        np.testing.assert_allclose(np.loadtxt(lines), expected, atol=1e-5)
    assert " +- " in command("inspect", "model.h5").stdout
