"""The solvers for particular shapes of data, against peers' optima and against `newton`."""

import numpy as np
import pytest
import scipy.sparse as sp
from building import fit_arrays, many_partitions
from problems import CASES, objective, peer_optimum, sample
from sklearn.linear_model import Lasso
from support import random_problem

from hpcopt.errors import InputError
from hpcopt.linear.coordinate.model import QuadraticModel
from hpcopt.linear.problem import LinearProblem

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

NONSMOOTH = ["lasso", "squared hinge lasso", "elastic net", "bounds", "non-negative lasso"]
SMOOTH = ["intercept", "bias", "one against the rest", "standardized", "ridge", "insensitive"]
HINGES = ["bias", "weighted classes", "hinge", "hinge with an intercept", "ridge", "insensitive"]
SOLVED = [
    *((name, "cholesky") for name in SMOOTH + NONSMOOTH),
    *((name, "gram") for name in SMOOTH),
    *((name, "working-set") for name in NONSMOOTH),
    *((name, "dual-cd") for name in [*HINGES, "intercept", "one against the rest", "standardized"]),
]


@pytest.fixture
def without_fallback(monkeypatch):
    """A method that stalls must not hide behind the one that would finish for it."""
    for module in "direct.cholesky", "coordinate.gram", "coordinate.working_set", "coordinate.dual":
        monkeypatch.setattr(f"hpcopt.linear.{module}.Fallback", lambda first, second: first)


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize(("name", "solver"), SOLVED)
def test_each_proves_the_peers_optimum_alone(name, solver, dense, without_fallback, monkeypatch):
    monkeypatch.setattr("hpcopt.backends.columns._DENSE_FROM", 0 if dense else 2)
    problem, classes = CASES[name]
    (x, y), best = sample(classes), peer_optimum(name)
    fit, trace = fit_arrays(x, y, problem, workers=many_partitions(2, monkeypatch), solver=solver)
    found = objective(problem, x, y, fit.model.coef_, fit.model.intercepts)
    assert fit.reason.converged and fit.progress.gap_bound <= 1e-6
    assert found == pytest.approx(fit.progress.objective, rel=1e-12)
    assert found == pytest.approx(best, rel=1e-6)
    assert all(p.gap_bound is None or p.gap_bound >= p.objective / best - 1 - 1e-9 for p in trace)


def one_hot(rows=3000, seed=0):
    """Two unscaled numbers, and three categories of which the largest comes in the middle."""
    rng = np.random.default_rng(seed)
    blocks = [np.column_stack([rng.integers(1995, 2025, rows), rng.lognormal(9, 0.7, rows)])]
    for levels in 3, 100, 10:
        blocks.append(np.eye(levels)[rng.integers(levels, size=rows)])
    x = np.hstack(blocks)
    scores = (x - x.mean(axis=0)) / x.std(axis=0) @ rng.normal(0, 0.15, x.shape[1])
    return sp.csr_matrix(x), (scores + rng.logistic(size=rows) > 0).astype(float)


@pytest.mark.parametrize("l1_ratio", [0, 0.5, 1])
def test_unscaled_one_hot_data_takes_cholesky_a_few_steps(l1_ratio, without_fallback):
    x, y = one_hot()
    problem = LinearProblem(l1_ratio=l1_ratio, intercept=True)
    fit, _ = fit_arrays(x, y, problem, solver="cholesky")
    reference, _ = fit_arrays(x, y, problem, solver="newton")
    assert fit.reason.converged and fit.progress.iteration <= 8
    assert fit.progress.objective == pytest.approx(reference.progress.objective, rel=1e-6)


def test_a_column_that_the_sample_misses_does_not_stop_cholesky(without_fallback, monkeypatch):
    monkeypatch.setattr("hpcopt.linear.direct.cholesky._SAMPLE_PER_COLUMN", 100)
    rng = np.random.default_rng(0)
    x = rng.normal(size=(20_000, 4))
    x[:, 3] = 100 * np.isin(np.arange(len(x)), [1, 7, 1003])
    y = x @ [1, 2, 3, 4] + rng.normal(size=len(x))
    # With so large a delta, this is half the squared loss, but its Hessian is sampled.
    fit, _ = fit_arrays(x, y, LinearProblem("huber", c=2, loss_parameter=1e9), solver="cholesky")
    assert fit.reason.converged and fit.progress.iteration <= 10
    best = np.linalg.solve(x.T @ x + np.eye(4) / 2, x.T @ y)
    np.testing.assert_allclose(fit.model.coef_[0], best, rtol=1e-3)


def random_rows(rows, columns, classes=2):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, columns))
    return x, x[:, :classes].argmax(axis=1).astype(float)


@pytest.mark.parametrize(
    ("shape", "problem", "solver"),
    [
        ((400, 10), LinearProblem(), "cholesky"),
        ((400, 10), LinearProblem(l1_ratio=1), "cholesky"),
        ((400, 10), LinearProblem("hinge"), "multipliers"),
        ((400, 10, 3), LinearProblem(), "mixed-lbfgs"),
        ((400, 200), LinearProblem(), "mixed-lbfgs"),
        ((50, 2000), LinearProblem(l1_ratio=1, intercept=True), "working-set"),
        ((50, 2000, 3), LinearProblem(l1_ratio=0.5, multiclass="ovr"), "working-set"),
        ((50, 500, 3), LinearProblem(l1_ratio=0.5), "newton"),
        ((50, 500), LinearProblem("hinge"), "dual-cd"),
        ((150, 500, 3), LinearProblem("squared-hinge", intercept=True), "dual-cd"),
        ((50, 500), LinearProblem(intercept=True), "gram"),
        ((400, 200), LinearProblem(c=0.01), "dual-cd"),
        ((150, 500), LinearProblem(c=0.02), "dual-cd"),
        ((150, 500), LinearProblem(c=1), "mixed-lbfgs"),
    ],
)
def test_auto_chooses_by_shape(shape, problem, solver, monkeypatch):
    monkeypatch.setattr("hpcopt.linear.auto._LARGE", 0)
    fit, _ = fit_arrays(*random_rows(*shape), problem)
    assert fit.options.solver == solver and fit.reason.converged


@pytest.mark.parametrize(
    ("solver", "problem", "message"),
    [
        ("dual-cd", LinearProblem("huber"), "hinge"),
        ("working-set", LinearProblem(), "L1 penalty or bounds"),
        ("cholesky", LinearProblem(), "softmax"),
    ],
)
def test_a_solver_refuses_what_it_is_not_for(solver, problem, message):
    with pytest.raises(InputError, match=message):
        fit_arrays(*random_rows(30, 5, 3), problem, solver=solver)


def test_nearly_as_many_weights_as_rows_take_the_working_set_few_epochs(
    without_fallback, monkeypatch
):
    x, y = random_problem(300, 3000, 0.02, loss="squared")
    strength, epochs = abs(x.T @ y).max() / 500, []
    epoch = QuadraticModel._epoch
    monkeypatch.setattr(QuadraticModel, "_epoch", lambda *given: epochs.append(1) or epoch(*given))
    monkeypatch.setattr("hpcopt.linear.coordinate.model._MOST_DIRECT", 0)
    problem = LinearProblem("squared", c=0.5 / strength, l1_ratio=1)
    fit, _ = fit_arrays(x, y, problem, solver="working-set")
    peer = Lasso(strength / 300, fit_intercept=False, tol=1e-8, max_iter=10**6).fit(x, y)
    assert fit.progress.objective == pytest.approx(objective(problem, x, y, peer.coef_, 0), 1e-6)
    assert fit.reason.converged and len(epochs) < peer.n_iter_ / 3
