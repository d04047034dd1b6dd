"""A wide model stays sharded from the solve to its file, and is the model of one process."""

from dataclasses import replace

import numpy as np
import pytest
from building import dataset, fit_arrays, workers_of
from problems import CASES, objective
from support import random_problem

from hpcopt import load_model, model_files
from hpcopt.errors import OutputError
from hpcopt.linear.cross_validation import cross_validate
from hpcopt.linear.fit import fit_linear
from hpcopt.linear.problem import LinearProblem
from hpcopt.optimize.checkpoints.checkpointer import Checkpointer
from hpcopt.optimize.options import SolverOptions
from hpcopt.optimize.solve import SolveContext
from hpcopt.optimize.stopping import StopRules
from hpcopt.supervised.folds import Folds
from hpcopt.supervised.held_out import scorer

pytestmark = pytest.mark.mpi(min_size=2)
TIGHT = StopRules(gap=1e-11)
PROBLEMS = {
    "plain": LinearProblem(),
    "scaled": LinearProblem(standardize=True, intercept=True, c=0.05),
    "classes": LinearProblem(intercept=True),
    "bounded": LinearProblem(standardize=True, lower=0.01, c=0.05),
}


@pytest.fixture(autouse=True)
def all_is_wide(monkeypatch):
    monkeypatch.setattr("hpcopt.parallel.shares.NARROW", 10)


def rows_for(name):
    x, y = random_problem(50, 120, 0.1)
    return x, np.arange(50.0) % 3 if name == "classes" else y


def fit_sharded(x, y, problem, workers, rules=TIGHT, init=None):
    options, context = SolverOptions("newton"), SolveContext(init=init)
    data = dataset(x, y, workers)
    return fit_linear(data, problem, options, rules, context, summarize=True, may_shard=True)


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_sharded_model_is_saved_scored_and_started_from(workers, world, tmp_path, name):
    (x, y), problem, comm = rows_for(name), PROBLEMS[name], workers.comm
    alone = fit_sharded(x, y, problem, workers_of())
    fit = fit_sharded(x, y, problem, workers)
    assert fit.model.ids.size < alone.model.ids.size
    path = str(world.bcast(tmp_path / "model.h5"))
    model_files.save_from_ranks(fit.model, path, comm)
    saved = load_model(path)
    np.testing.assert_allclose(saved.coef_, alone.model.coef_, atol=1e-4)
    np.testing.assert_allclose(saved.intercepts, alone.model.intercepts, atol=1e-4)
    np.testing.assert_allclose(saved.deviations, alone.model.deviations, atol=1e-12)

    shard = model_files.load_on_ranks(path, comm)
    assert shard.ids.size <= saved.ids.size // comm.size + 1
    score = scorer(dataset(x, y, workers), saved.labels)
    assert score(shard) == score(fit.model) == score(saved)
    again = fit_sharded(x, y, problem, workers, StopRules(max_iter=0), init=shard)
    assert again.progress.objective == pytest.approx(fit.progress.objective, rel=1e-12)


def test_sharded_folds_score_as_whole_ones(workers):
    def metrics(workers):
        data = dataset(*rows_for("plain"), workers)
        folds = Folds.of(data, [-1.0, 1.0], 3, 0)
        stages = cross_validate(data, PROBLEMS["scaled"], SolverOptions(), TIGHT, [0.1], folds)
        return next(stages)[1]["log_loss"]

    assert metrics(workers) == pytest.approx(metrics(workers_of()), rel=1e-4)


@pytest.mark.parametrize("solver", ["mixed-lbfgs", "fadl", "admm"])
def test_a_sharded_checkpoint_resumes_in_one_process(workers, world, tmp_path, solver):
    x, y = rows_for("plain")
    path = str(world.bcast(tmp_path / "checkpoint"))

    def fit(workers, max_iter):
        saving, rules = Checkpointer(path, 600, workers.comm), replace(TIGHT, max_iter=max_iter)
        problem = LinearProblem(c=50)
        return fit_arrays(x, y, problem, rules, workers=workers, solver=solver, checkpoint=saving)[
            0
        ]

    before = fit(workers, 1)
    if world.rank == 0:
        after = fit(workers_of(), 1)
        np.testing.assert_array_equal(after.model.weights, before.model.weights)


def test_a_root_that_cannot_write_fails_on_all_ranks(workers):
    model = fit_sharded(*rows_for("plain"), LinearProblem(), workers).model
    with pytest.raises(OutputError, match="not written"):
        model.save_from(workers.comm, "/no such folder/model.h5")


@pytest.mark.parametrize(
    ("name", "solver"),
    [
        *((name, "working-set") for name in ("lasso", "squared hinge lasso", "bounds")),
        *((name, "dual-cd") for name in ("hinge", "bias", "one against the rest")),
        *((name, "gram") for name in ("bias", "one against the rest")),
    ],
)
def test_a_coordinate_method_keeps_the_model_sharded(workers, name, solver, monkeypatch):
    for module in "gram", "working_set", "dual":
        monkeypatch.setattr(f"hpcopt.linear.coordinate.{module}.Fallback", lambda first, _: first)
    problem, classes = CASES[name]
    x, y = random_problem(50, 120, 0.1)[0] * 3, np.arange(50.0) % classes
    fit = fit_linear(dataset(x, y, workers), problem, SolverOptions(solver), may_shard=True)
    model, alone = fit.model.whole(), fit_arrays(x, y, problem)[0]
    assert fit.reason.converged and fit.model.ids.size < model.ids.size
    found = objective(problem, x, y, model.coef_, model.intercepts)
    assert found == pytest.approx(alone.progress.objective, rel=2e-6)


def test_auto_does_not_copy_the_data_of_a_model_that_is_too_wide(workers, monkeypatch):
    x, y = random_problem(50, 200, 0.1)
    solvers = []
    for columns in 200 * workers.comm.size, 200:
        monkeypatch.setattr("hpcopt.linear.auto._COPIED_COLUMNS", columns)
        solvers += [fit_arrays(x, y, LinearProblem("hinge"), workers=workers)[0].options.solver]
    assert solvers == ["dual-cd", "multipliers"]


@pytest.mark.parametrize("name", ["model.h5", "model.txt"])
def test_the_root_deals_out_a_model_that_only_it_can_see(workers, tmp_path, name):
    x, y = rows_for("plain")
    model = fit_sharded(x, y, LinearProblem(), workers_of()).model
    if workers.comm.is_root:  # Each rank has a folder of its own.
        model.save(tmp_path / name)
    shard = model_files.load_on_ranks(str(tmp_path / name), workers.comm)
    assert shard.ids.size < model.ids.size
    np.testing.assert_allclose(shard.whole().coef_, model.coef_, rtol=1e-9)


def test_sharded_sgd_takes_the_steps_of_whole_vectors_with_or_without_servers(workers, monkeypatch):
    def fit(**options):
        given = PROBLEMS["classes"], SolverOptions("sgd", **options), StopRules(max_iter=3)
        return fit_linear(dataset(*rows_for("plain"), workers), *given, may_shard=True)

    plain, served, stale = fit(), fit(staleness=0), fit(staleness=2)
    monkeypatch.setattr("hpcopt.parallel.shares.NARROW", 1000)
    whole, whole_stale = fit(), fit(staleness=2)
    for sharded in plain, served:
        np.testing.assert_allclose(sharded.model.whole().coef_, whole.model.coef_, atol=1e-12)
    assert max(plain.model.ids.size, stale.model.ids.size) < whole.model.ids.size
    assert stale.progress.objective == pytest.approx(whole_stale.progress.objective, rel=0.1)
