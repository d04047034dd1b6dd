import numpy as np
import pytest
from scipy.optimize import Bounds, OptimizeResult, lsq_linear, rosen, rosen_der, rosen_hess_prod
from sklearn.linear_model import Lasso

import hpcopt


def rosenbrock(w):
    return rosen(w), rosen_der(w)


@pytest.mark.parametrize("solver", ["lbfgs", "ncg", "newton", "tron"])
def test_rosenbrock_ends_at_ones(solver):
    seen = []
    found = hpcopt.minimize(
        rosenbrock, [-1.2, 1, 0.5], solver, hessp=rosen_hess_prod, callback=seen.append
    )
    assert isinstance(found, OptimizeResult)
    assert found.success
    assert len(seen) == found.nit
    np.testing.assert_allclose(found.x, 1, atol=1e-4)


def test_the_search_backs_away_from_where_the_function_is_undefined():
    found = hpcopt.minimize(lambda w: (np.sum(50 * w - np.log(w)), 50 - 1 / w), [0.5, 0.7])
    np.testing.assert_allclose(found.x, 0.02, rtol=1e-6)


def test_a_wrong_gradient_is_no_success():
    assert not hpcopt.minimize(lambda w: (w @ w, -w), [1.0, 2.0]).success


def test_evaluations_are_counted_and_limits_reported():
    calls = []
    found = hpcopt.minimize(lambda w: calls.append(w) or rosenbrock(w), [-1.2, 1], max_iter=5)
    assert (found.success, found.nit, found.nfev) == (False, 5, len(calls))


@pytest.mark.parametrize(
    ("function", "options", "cause"),
    [
        (rosenbrock, {"solver": "fadl"}, "must be one of"),
        (rosenbrock, {"solver": "tron"}, "hessp"),
        (rosen, {}, "a pair"),
        (lambda w: (1.0, np.ones(5)), {}, "shape"),
        (lambda w: (np.nan, w), {}, "not finite"),
    ],
)
def test_misuse_is_refused_with_its_cause(function, options, cause):
    with pytest.raises(ValueError, match=cause):
        hpcopt.minimize(function, [0.0, 0.0], **options)


def least_squares():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(40, 6)), rng.normal(size=40)
    return x, y, lambda w: (np.sum((x @ w - y) ** 2) / 2, x.T @ (x @ w - y))


@pytest.mark.parametrize(
    "bounds", [(-0.05, 0.1), [(-0.05, 0.1)] * 6, Bounds(-0.05, [0.1] * 6)], ids=type
)
def test_bounds_in_any_form_give_scipys_answer(bounds):
    x, y, function = least_squares()
    found = hpcopt.minimize(function, np.ones(6), bounds=bounds)
    assert found.success
    np.testing.assert_allclose(found.x, lsq_linear(x, y, (-0.05, 0.1), tol=1e-14).x, atol=1e-7)


def test_an_l1_term_gives_the_lasso_with_exact_zeros():
    x, y, function = least_squares()
    found = hpcopt.minimize(function, np.ones(6), l1=4.0)
    expected = Lasso(0.1, fit_intercept=False, tol=1e-14).fit(x, y).coef_
    np.testing.assert_allclose(found.x, expected, rtol=1e-5)
    assert 0 < np.count_nonzero(expected) < 6
    assert found.fun == pytest.approx(function(expected)[0] + 4 * abs(expected).sum())


def test_taylor_coefficients_bring_pels_and_its_exact_steps():
    x, y, function = least_squares()

    def taylor(w, direction, degree):
        residuals, change = x @ w - y, x @ direction
        terms = [residuals @ residuals / 2, residuals @ change, change @ change / 2]
        return terms + [0] * (degree - 2)

    found = hpcopt.minimize(function, np.zeros(6), "ncg", taylor=taylor)
    np.testing.assert_allclose(found.x, np.linalg.lstsq(x, y, rcond=None)[0], atol=1e-7)
    assert found.nit <= 7  # With exact steps, conjugate gradients need one for each unknown.


@pytest.mark.parametrize("terms", [{}, {"l1": 0.01, "bounds": (-2, 0.9)}], ids=str)
def test_a_checkpoint_resumes_to_the_uninterrupted_result(terms):
    start = [-1.2, 1, 0.5]
    whole = hpcopt.minimize(rosenbrock, start, **terms)
    assert not hpcopt.minimize(rosenbrock, start, max_iter=7, checkpoint="c.h5", **terms).success
    seen = []
    resumed = hpcopt.minimize(rosenbrock, start, checkpoint="c.h5", callback=seen.append, **terms)
    assert np.array_equal(resumed.x, whole.x) and len(seen) <= whole.nit - 6
