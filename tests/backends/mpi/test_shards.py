"""A wide model stays sharded from the solve to its file, and is the model of one process."""

from dataclasses import replace

import numpy as np
import pytest
from building import dataset, fit_arrays, workers_of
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
