"""Gap Safe screening never rules out a weight that a peer's optimum has."""

import numpy as np
import pytest
from building import dataset, fit_arrays, workers_of
from scipy.optimize import minimize
from sklearn.linear_model import ElasticNet, LogisticRegression
from support import pointwise

from hpcopt.linear.coordinate import working_set
from hpcopt.linear.coordinate.screening import proved_zero
from hpcopt.linear.fit import fit_linear
from hpcopt.linear.problem import LinearProblem
from hpcopt.optimize.driver import Monitor
from hpcopt.optimize.options import SolverOptions
from hpcopt.optimize.solve import SolveContext
from hpcopt.optimize.stopping import StopRules

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
ROWS, COLUMNS = 60, 150
EXACT = {"tol": 1e-12, "max_iter": 10**5}


class SquaredHingeLasso:
    """SciPy on the weights' positive and negative parts. LIBLINEAR does not get this exact."""

    def fit(self, x, y):
        both = np.hstack([x, -x])

        def value_and_gradient(parts):
            losses, slopes, _ = pointwise("squared-hinge", y, both @ parts)
            return parts.sum() + 0.05 * losses.sum(), 1 + 0.05 * slopes @ both

        start, bounds = np.zeros(2 * COLUMNS), [(0, None)] * 2 * COLUMNS
        parts = minimize(value_and_gradient, start, jac=True, bounds=bounds, tol=1e-15).x
        self.coef_ = parts[:COLUMNS] - parts[COLUMNS:]
        return self


CASES = {
    "lasso": (
        LinearProblem("squared", c=0.04, l1_ratio=1, intercept=True),
        ElasticNet(1 / (0.08 * ROWS), l1_ratio=1, **EXACT),
    ),
    "non-negative net": (
        LinearProblem("squared", c=0.1, l1_ratio=0.6, lower=0.0),
        ElasticNet(1 / (0.2 * ROWS), l1_ratio=0.6, positive=True, fit_intercept=False, **EXACT),
    ),
    "logistic": (
        LinearProblem(c=0.2, l1_ratio=1, intercept=True),
        LogisticRegression(C=0.2, l1_ratio=1, solver="saga", **EXACT),
    ),
    "squared hinge": (
        LinearProblem("squared-hinge", c=0.05, l1_ratio=1),
        SquaredHingeLasso(),
    ),
}


def rows(seed):
    rng = np.random.default_rng(seed)
    x = (rng.normal(size=(ROWS, COLUMNS)) + rng.normal(size=(ROWS, 1))) * rng.uniform(
        0.3, 1, COLUMNS
    )
    return x, np.sign(x[:, :6] @ rng.uniform(-0.3, 1, 6) + rng.normal(0.3, 0.3, ROWS))


def screened_along_a_solve(x, y, problem):
    """What is proved zero at each of a slow solver's iterates."""
    found = []
    context = SolveContext(Monitor([lambda _, point: found.append(proved_zero(point)[:COLUMNS])]))
    data = dataset(x, y, workers_of())
    fit_linear(data, problem, SolverOptions("lbfgs"), StopRules(gap=1e-9), context)
    return np.array(found)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", CASES)
def test_only_zeros_of_the_optimum_are_screened_and_in_the_end_nearly_all(name, seed):
    (problem, peer), (x, y) = CASES[name], rows(seed)
    is_zero = peer.fit(x, y).coef_.ravel() == 0
    screened = screened_along_a_solve(x, y, problem)
    assert np.count_nonzero(~is_zero) > 0 and not screened[:, ~is_zero].any()
    assert screened[-1].sum() >= 0.95 * is_zero.sum()
    assert screened[0].sum() < screened[-1].sum()


def test_a_loss_of_unbounded_curvature_is_not_screened():
    x, y = rows(0)
    assert not screened_along_a_solve(x, y + 1, LinearProblem("poisson", c=0.1, l1_ratio=1)).any()


def test_screening_shrinks_the_last_working_set_and_keeps_the_optimum(monkeypatch):
    sizes, choose = [], working_set.WorkingSet._choose

    def noted(self, columns):
        sizes.append(columns.numbers.size)
        return choose(self, columns)

    def last_size_and_objective():
        fit, _ = fit_arrays(*rows(0), CASES["lasso"][0], StopRules(gap=1e-14), solver="working-set")
        return sizes[-1], fit.progress.objective

    monkeypatch.setattr(working_set.WorkingSet, "_choose", noted)
    screened = last_size_and_objective()
    monkeypatch.setattr(working_set, "_SCREENING_FROM", 0)
    plain = last_size_and_objective()
    assert screened[0] < plain[0] and screened[1] == pytest.approx(plain[1], rel=1e-12)
