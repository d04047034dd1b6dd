from functools import cache
from itertools import pairwise

import numpy as np
import pytest
from building import fit_arrays, workers_of
from support import PLAIN_LOSSES, optimum, random_problem, value_and_gradient

from hpcopt.io import workloads
from hpcopt.linear.problem import LinearProblem
from hpcopt.linear.registry import SOLVERS
from hpcopt.optimize.stopping import StopReason, StopRules

SEARCHING = [name for name, solver in SOLVERS.items() if "line_search" in solver.option_names]
VARIANTS = [("tron", "auto")] + [(name, s) for name in SEARCHING for s in ("pels", "wolfe")]


@cache
def solved(loss):
    x, y = random_problem(loss=loss)
    return x, y, optimum(x, y, loss)


def never_rises(trace):
    return all(b.objective <= a.objective * (1 + 1e-12) for a, b in pairwise(trace))


@pytest.mark.parametrize("preconditioner", ["auto", "none"])
@pytest.mark.parametrize("loss", PLAIN_LOSSES)
@pytest.mark.parametrize(("solver", "search"), VARIANTS)
def test_every_method_descends_to_the_optimum_with_a_true_bound(
    solver, search, loss, preconditioner
):
    x, y, best = solved(loss)
    fit, trace = fit_arrays(
        x, y, LinearProblem(loss), solver=solver, line_search=search, preconditioner=preconditioner
    )
    assert fit.reason is StopReason.GAP
    assert value_and_gradient(x, y, fit.model.coef_[0], loss)[0] == pytest.approx(best, rel=1e-6)
    assert never_rises(trace)
    assert all(p.gap_bound is None or p.gap_bound >= p.objective / best - 1 - 1e-10 for p in trace)


@pytest.mark.parametrize("loss", ["logistic", "squared-hinge"])
@pytest.mark.parametrize("solver", SEARCHING)
@pytest.mark.parametrize("seed", range(4))
def test_pels_never_raises_the_objective_on_few_rows_of_wild_scale(solver, loss, seed):
    x, y = random_problem(12, 6, 1.0, seed)
    x = x.multiply(10.0 ** np.random.default_rng(seed).uniform(-2, 4, (12, 1))).tocsr()
    _, trace = fit_arrays(x, y, LinearProblem(loss, 100), StopRules(max_iter=60), solver=solver)
    assert never_rises(trace)
    assert trace[-1].objective < trace[0].objective


def test_pels_is_exact_on_a_quadratic_in_one_evaluation():
    x, y, _ = solved("squared")
    _, trace = fit_arrays(x, y, LinearProblem("squared"), solver="gd", preconditioner="none")
    g = -2 * (x.T @ y)
    decrease = (g @ g) ** 2 / (2 * (g @ g + 2 * np.sum((x @ g) ** 2)))
    assert trace[1].objective == pytest.approx(y @ y - decrease, rel=1e-12)
    assert trace[-1].line_search_evaluations == trace[-1].iteration


@pytest.mark.parametrize("solver", ["lbfgs", "ncg"])
def test_with_exact_searches_a_quadratic_takes_as_many_iterations_as_it_has_columns(solver):
    x, y = random_problem(30, 6, 1.0, loss="squared")
    rules = StopRules(gap=1e-18)
    fit, _ = fit_arrays(x, y, LinearProblem("squared"), rules, solver=solver, preconditioner="none")
    assert fit.reason is StopReason.GAP
    assert fit.progress.iteration <= 6


@pytest.mark.parametrize("solver", ["mixed-lbfgs", "tron", "newton"])
@pytest.mark.parametrize(("name", "scale"), [("text", 0.04), ("clicks", 0.15), ("dense", 0.02)])
def test_float32_inner_iterations_end_with_a_float64_proof(name, scale, solver):
    x, y = getattr(workloads, name)(scale)
    fit, trace = fit_arrays(
        x, y, LinearProblem(), StopRules(1e-11), solver=solver, workers=workers_of(threads=2)
    )
    value, gradient = value_and_gradient(x, y, fit.model.coef_[0])
    assert fit.options.float32
    assert gradient @ gradient / 2 <= 1.001e-11 * value
    assert fit.progress.objective == pytest.approx(value, rel=1e-12)
    assert never_rises(trace)


@pytest.mark.parametrize(("name", "scale"), [("text", 0.04), ("dense", 0.02)])
def test_the_float32_epochs_of_the_logistic_dual_end_with_a_float64_proof(name, scale):
    x, y = getattr(workloads, name)(scale)
    fit, _ = fit_arrays(x, y, LinearProblem(), StopRules(1e-9), workers=workers_of(threads=2))
    value, _ = value_and_gradient(x, y, fit.model.coef_[0])
    assert fit.options.solver == "dual-cd" and fit.reason.converged
    assert value <= optimum(x, y) * (1 + fit.progress.gap_bound + 1e-13)
    assert fit.progress.objective == pytest.approx(value, rel=1e-12)


@pytest.mark.parametrize("size", [1e-30, 1e25])
def test_values_beyond_float32_fall_back_on_float64(size):
    x, y = random_problem(3000, 800, 0.6)
    fit, _ = fit_arrays(x * size, y, LinearProblem(c=size**-2))
    assert fit.options.float32
    assert fit.progress.objective * size**2 == pytest.approx(optimum(x, y), rel=1e-6)


@pytest.mark.parametrize("solver", ["newton", "tron", "lbfgs", "mixed-lbfgs"])
def test_a_gap_that_rounding_forbids_is_reported_as_such(solver):
    x, y, best = solved("logistic")
    fit, _ = fit_arrays(x, y, LinearProblem(), StopRules(gap=0.0), solver=solver)
    assert fit.reason is StopReason.ROUNDING
    assert fit.progress.objective == pytest.approx(best, rel=1e-10)


def test_the_lambda_form_is_the_c_form_divided_by_c_times_rows():
    x, y = random_problem()
    fit, _ = fit_arrays(x, y, LinearProblem(lambda_=0.01))
    c = 1 / (0.01 * len(y))
    assert fit.progress.objective == pytest.approx(optimum(x, y, c=c) / (c * len(y)), rel=1e-6)


def test_without_a_penalty_least_squares_has_no_proof_and_numpys_answer():
    x, y = random_problem(loss="squared")
    fit, _ = fit_arrays(x, y, LinearProblem("squared", lambda_=0.0))
    assert (fit.reason, fit.progress.gap_bound) == (StopReason.TOL, None)
    np.testing.assert_allclose(fit.model.coef_[0], np.linalg.lstsq(x.toarray(), y)[0], atol=1e-7)


def test_tol_alone_replaces_the_gap():
    x, y = random_problem()
    fit, trace = fit_arrays(x, y, LinearProblem(), StopRules(tol=1e-9), solver="lbfgs")
    assert fit.reason is StopReason.TOL
    assert trace[-1].gradient_norm <= 1e-9 * trace[0].gradient_norm < trace[-2].gradient_norm
