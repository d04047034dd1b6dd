"""Each kind of problem against scikit-learn or SciPy, with objectives recomputed in NumPy."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from building import dataset, fit_arrays, fit_data, many_partitions, workers_of
from problems import CASES, objective, peer_optimum, sample
from scipy.special import expit

from hpcopt.errors import InputError
from hpcopt.linear.fit import fit_linear
from hpcopt.linear.problem import LinearProblem
from hpcopt.optimize.solve import SolveContext
from hpcopt.optimize.stopping import StopRules

TIGHT = StopRules(gap=1e-13)
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def check(name, workers=None, dense=False, **settings):
    problem, classes = CASES[name]
    (x, y), best = sample(classes), peer_optimum(name)
    fit, trace = fit_arrays(x.toarray() if dense else x, y, problem, workers=workers, **settings)
    found = objective(problem, x, y, fit.model.coef_, fit.model.intercepts)
    assert fit.reason.converged and fit.progress.gap_bound <= 1e-6
    assert found == pytest.approx(fit.progress.objective, rel=1e-12)
    assert found == pytest.approx(best, rel=1e-6)
    assert all(p.gap_bound is None or p.gap_bound >= p.objective / best - 1 - 1e-9 for p in trace)
    return fit.model


@pytest.mark.parametrize("name", CASES)
def test_the_default_solver_proves_the_peers_optimum(name):
    check(name)


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_so_does_the_path_for_large_data(name, dense, monkeypatch):
    monkeypatch.setattr("hpcopt.linear.auto._LARGE", 0)
    monkeypatch.setattr("hpcopt.backends.columns._DENSE_FROM", 0 if dense else 2)
    monkeypatch.setattr("hpcopt.linear.objective.conditioning._NARROW", 0)
    check(name, many_partitions(2, monkeypatch), dense)


@pytest.mark.parametrize(
    ("name", "solver"),
    [
        *(
            ("intercept", s)
            for s in ("tron", "lbfgs", "ncg", "fadl", "tera", "admm", "cocoa", "dane")
        ),
        *(("softmax", s) for s in ("tron", "lbfgs", "ncg", "gd", "fadl", "admm", "dane")),
        *(("one against the rest", s) for s in ("fadl", "tera", "cocoa")),
        *((name, "lbfgs") for name in ("lasso", "softmax lasso", "bounds", "elastic net")),
        *((name, "cocoa") for name in ("hinge", "hinge with an intercept", "insensitive", "bias")),
    ],
)
def test_named_solvers_prove_it_too(name, solver, monkeypatch):
    check(name, many_partitions(2, monkeypatch), solver=solver)


def test_sgd_leaves_the_intercept_unpenalised():
    x, y = sample(0)
    fit, _ = fit_arrays(x, y + 100, LinearProblem("squared", c=0.001, intercept=True), solver="sgd")
    assert fit.model.intercepts[0] == pytest.approx(100 + y.mean(), abs=0.5)


def test_l1_and_bounds_are_met_exactly():
    assert 5 < np.count_nonzero(check("lasso").coef_ == 0) < 25
    weights = check("bounds").coef_
    assert (weights.min(), weights.max()) == (-0.1, 0.25)


def test_a_bound_forces_a_weight_on_a_feature_that_no_row_has():
    x, y = sample(2)
    x = sp.hstack([x[:, :3], sp.csr_matrix((len(y), 1)), x[:, 3:]]).tocsr()
    assert fit_arrays(x, y, LinearProblem(lower=0.5))[0].model.coef_[0, 3] == 0.5


@pytest.mark.parametrize("name", ["softmax", "standardized", "balanced", "lasso", "mean loss"])
def test_weight_two_equals_a_repeated_row(name):
    problem, classes = CASES[name]
    (x, y), workers = sample(classes), workers_of()
    counts = np.random.default_rng(0).integers(1, 3, len(y))
    data, rows = dataset(x, y, workers), np.repeat(np.arange(len(y)), counts)
    data.blocks[0] = replace(data.blocks[0], weights=counts.astype(float))
    weighted = fit_data(data, problem, TIGHT)[0]
    repeated = fit_arrays(x[rows], y[rows], problem, TIGHT)[0]
    assert weighted.progress.objective == pytest.approx(repeated.progress.objective, rel=1e-11)
    np.testing.assert_allclose(weighted.model.coef_, repeated.model.coef_, atol=1e-5)


@pytest.mark.parametrize("name", ["intercept", "softmax", "one against the rest"])
def test_row_order_never_flips_a_sign(name):
    problem, classes = CASES[name]
    x, y = sample(classes)
    up, down = (
        fit_arrays(x[o], y[o], problem, TIGHT)[0].model for o in (np.argsort(y), np.argsort(-y))
    )
    np.testing.assert_allclose(up.coef_, down.coef_, atol=1e-5)
    np.testing.assert_allclose(up.intercepts, down.intercepts, atol=1e-5)


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("terms", [{}, {"l1_ratio": 1.0}, {"standardize": True}, {"loss": "hinge"}])
def test_separable_data_with_constant_columns_gives_finite_right_answers(classes, terms):
    y = np.arange(60.0) % classes
    x = np.column_stack([1e3 * (y[:, None] == np.arange(classes)), np.full(60, 0.1), np.zeros(60)])
    fit, _ = fit_arrays(x, y, LinearProblem(c=1e3, intercept=True, **terms))
    assert fit.reason.converged
    assert np.array_equal(fit.model.predict(x), y)
    np.testing.assert_allclose(fit.model.coef_[:, -2:], 0, atol=1e-3 * abs(fit.model.coef_).max())


@pytest.mark.parametrize("classes", [3, 4])
@pytest.mark.parametrize("size", [1.0, 1e2, 1e4])
def test_the_hinges_intercept_settles_in_a_few_steps_at_any_scale(classes, size):
    y = np.arange(60.0) % classes
    x = size * (y[:, None] == np.arange(classes))
    fit, _ = fit_arrays(x, y, LinearProblem("hinge", c=1e3, intercept=True))
    assert fit.reason.converged and fit.progress.iteration <= 30
    # The widest margin has 2 - 2 / classes for a class's own column and -2 / classes elsewhere.
    assert fit.progress.objective == pytest.approx(2 * (classes - 1) / size**2, rel=2e-6)


def test_a_constant_target_is_fitted_by_the_intercept_alone():
    fit, _ = fit_arrays(sample(0)[0], np.full(200, 0.7), LinearProblem("squared", intercept=True))
    assert fit.reason.converged
    assert fit.model.intercepts[0] == pytest.approx(0.7, rel=1e-12)


def test_standardizing_does_not_depend_on_units_or_offsets():
    x, y = sample(2)
    x, problem = x.toarray(), CASES["standardized"][0]
    plain = fit_arrays(x, y, problem, TIGHT)[0]
    other = fit_arrays(x * 10.0 ** (np.arange(30) % 7 - 3) + 5, y, problem)[0]
    assert other.progress.objective == pytest.approx(plain.progress.objective, rel=1e-6)


def refit(x, y, problem, init=None, **options):
    data = dataset(x, y, workers_of())
    return fit_linear(data, problem, context=SolveContext(init=init), **options)


@pytest.mark.parametrize("name", ["softmax", "standardized", "bias", "softmax lasso"])
def test_a_warm_start_from_the_optimum_takes_no_iteration(name):
    problem, classes = CASES[name]
    model = fit_arrays(*sample(classes), problem, StopRules(gap=1e-9))[0].model
    assert refit(*sample(classes), problem, init=model).progress.iteration == 0


def test_a_warm_start_from_other_classes_is_refused():
    with pytest.raises(InputError, match="the model to start from has 0, 1, 2"):
        refit(*sample(2), LinearProblem(), init=check("softmax"))


@pytest.mark.parametrize("loss", ["logistic", "squared"])
def test_standard_errors_without_a_penalty_are_the_classical_ones(loss):
    x, y = sample(2 * (loss == "logistic"))
    x = x.toarray()[:, :5] * [1, 10, 100, 1, 1]
    problem = LinearProblem(loss, lambda_=0.0, intercept=True, standardize=True)
    model = refit(x, y, problem, standard_errors=True).model
    scores, design = model.decision_function(x), np.column_stack([x, np.ones(len(y))])
    precisions = expit(scores) * expit(-scores)
    if loss == "squared":
        precisions = np.full(len(y), (len(y) - 6) / np.square(scores - y).sum())
    expected = np.linalg.inv(design.T * precisions @ design).diagonal() ** 0.5
    np.testing.assert_allclose(model.standard_errors[0], expected, rtol=1e-6)


def test_softmax_errors_invert_the_hessian_and_a_repeated_column_has_none():
    x, y = sample(3)
    x = x.toarray()[:, :3]
    model = refit(x, y, LinearProblem(intercept=True), standard_errors=True).model
    rows = zip(np.column_stack([x, np.ones(len(y))]), model.predict_proba(x), strict=True)
    hessian = sum(np.kron(np.diag(p) - np.outer(p, p), np.outer(row, row)) for row, p in rows)
    expected = np.linalg.pinv(hessian + np.diag([1, 1, 1, 0] * 3), 1e-10).diagonal() ** 0.5
    np.testing.assert_allclose(model.standard_errors.ravel(), expected, rtol=1e-6)
    twice = refit(x[:, [0, 0, 1]], y, LinearProblem("squared", lambda_=0.0), standard_errors=True)
    assert np.isinf(twice.model.standard_errors[0]).tolist() == [True, True, False]
