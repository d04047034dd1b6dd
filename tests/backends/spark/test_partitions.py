"""Spark gives what MPI gives, however many partitions there are."""

from pathlib import Path

import every_loss
import numpy as np
import pytest
from building import fit_data, workers_of
from sklearn.metrics import average_precision_score, roc_auc_score
from sparking import backend_of, executor_folder, load, numbered_rows
from support import random_problem, save_libsvm

from hpcopt.backends.mpi.backend import MpiBackend
from hpcopt.backends.spark import row_values
from hpcopt.errors import Failure
from hpcopt.io.options import LabelRule, ReadOptions
from hpcopt.linear.cross_validation import cross_validate
from hpcopt.linear.losses.registry import LOSSES
from hpcopt.linear.problem import LinearProblem
from hpcopt.optimize.options import SolverOptions
from hpcopt.optimize.stopping import StopRules
from hpcopt.supervised.folds import Folds
from hpcopt.supervised.held_out import scorer

CLASSES = [-1.0, 1.0]


def write_table(rows=180):
    """Its rows grow longer, and its last towns first appear near the end."""
    rng = np.random.default_rng(0)
    lines = [
        f"{rng.normal():.{1 + k // 20}f},town {rng.integers(2 + k // 15)},{'ab'[k % 2]},{k % 3}\n"
        for k in range(rows)
    ]
    Path("table.csv").write_text("size,town,kind,label\n" + "".join(lines))
    return "table.csv"


@pytest.mark.parametrize("partitions", [1, 16, 200])
def test_a_table_has_mpis_rows_columns_and_optimum(spark, partitions):
    found, problem = [], LinearProblem("squared", intercept=True)
    for backend in MpiBackend(workers_of()), backend_of(spark, partitions):
        kept, held = backend.load(write_table(), ReadOptions(LabelRule.NUMBER)).hold_out(0.3, 0)
        names = [kept.encoding.name_of(feature) for feature in kept.encoding.ids]
        fit, _ = fit_data(kept, problem, solver="newton")
        assert fit.reason.converged and fit.progress.gap_bound <= 1e-6
        found.append((names, numbered_rows(held), fit.progress.objective))
    assert found[1][:2] == found[0][:2]
    assert found[1][2] == pytest.approx(found[0][2], rel=1e-6)


def test_metrics_are_exact_although_the_scores_stay_on_the_executors(spark, monkeypatch):
    monkeypatch.setattr(row_values, "_ROWS_PER_RANGE", 70)
    x, y = random_problem(columns=4)  # Many rows are empty, so many scores are equal.
    path = save_libsvm("data.svm", x, y)
    model = fit_data(MpiBackend(workers_of()).load(path))[0].model
    found, scores = scorer(load(spark, path, 3), CLASSES)(model), model.decision_function(x)
    assert found["auroc"] == pytest.approx(roc_auc_score(y, scores), rel=1e-12)
    assert found["auprc"] == pytest.approx(average_precision_score(y, scores), rel=1e-12)
    assert found["log_loss"] == pytest.approx(np.logaddexp(0, -y * scores).mean(), rel=1e-12)


def test_cross_validation_has_mpis_folds_and_metrics(spark):
    path, found = save_libsvm("data.svm", *random_problem(columns=5, density=0.8)), []
    for backend in MpiBackend(workers_of()), backend_of(spark, 3):
        data = backend.load(path)
        settings = LinearProblem(), SolverOptions("newton"), StopRules(gap=1e-10), [0.01, 0.1]
        stages = cross_validate(data, *settings, Folds.of(data, CLASSES, 3, 0))
        found.append([metrics for _, metrics in stages])
    assert found[1] == [pytest.approx(metrics, rel=1e-4) for metrics in found[0]]


@pytest.mark.parametrize("name", [n for n in LOSSES if every_loss.solvers_for(n, False)])
def test_every_loss_is_proved(spark, name):
    data = load(spark, save_libsvm("data.svm", *every_loss.sample(name)))
    every_loss.check_fit(name, "auto", fit_data(data, every_loss.problem_of(name))[0])


def test_a_partition_is_read_again_if_it_is_gone_and_must_have_the_same_rows(spark):
    x, y = random_problem(columns=4)
    data = load(spark, save_libsvm("data.svm", x, y))
    rows, rounds = numbered_rows(data), data.shards.rounds

    def lose_the_files():
        (source,) = executor_folder(spark).glob(f"hpcopt-{rounds.owner}/1-*/source")
        source.unlink()

    lose_the_files()
    assert numbered_rows(data) == rows
    save_libsvm("data.svm", x, -y)
    lose_the_files()
    with pytest.raises(Failure, match=r"rebuilt partition \d, and it now has other rows"):
        numbered_rows(data)
