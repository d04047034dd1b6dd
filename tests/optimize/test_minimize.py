import numpy as np
import pytest
from scipy.optimize import OptimizeResult, rosen, rosen_der, rosen_hess_prod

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
