import mpmath
import numpy as np
import pytest
from every_loss import any_targets
from hypothesis import given
from hypothesis import strategies as st

from hpcopt.errors import InputError
from hpcopt.linear.losses.derived import kernels
from hpcopt.linear.losses.derived.series import expand
from hpcopt.linear.losses.registry import LOSSES, loss_named
from hpcopt.linear.losses.smooth import SmoothLoss
from hpcopt.linear.losses.softmax import Softmax

EXACT = {
    "logistic": lambda y, z: mpmath.log1p(mpmath.exp(-y * z)),
    "squared-hinge": lambda y, z: max(0, 1 - y * z) ** 2,
    "squared": lambda y, z: (z - y) ** 2,
    "hinge": lambda y, z: max(0, 1 - y * z),
    "squared-epsilon-insensitive": lambda y, z: max(0, abs(z - y) - 0.1) ** 2,
    "epsilon-insensitive": lambda y, z: max(0, abs(z - y) - 0.1),
    "huber": lambda y, z: (z - y) ** 2 / 2 if abs(z - y) <= 1 else abs(z - y) - 0.5,
    "poisson": lambda y, z: mpmath.exp(z) - y - (y * (z - mpmath.log(y)) if y else 0),
    "gamma": lambda y, z: y * mpmath.exp(-z) + z - mpmath.log(y) - 1,
    "tweedie": lambda y, z: 2 * mpmath.exp(z / 2) + 2 * y * mpmath.exp(-z / 2) - 4 * mpmath.sqrt(y),
}
SMOOTH = [name for name, loss in LOSSES.items() if isinstance(loss, SmoothLoss)]


def derivatives(loss, margins, targets):
    slopes, curvatures = np.empty((2, margins.size))
    total = LOSSES[loss].derivatives(margins, targets, np.ones(margins.size), slopes, curvatures)
    return total, slopes, curvatures


@pytest.mark.parametrize("loss", EXACT)
@given(seed=st.integers(0, 10**6), spread=st.sampled_from([0.1, 3, 30]))
def test_taylor_coefficients_match_high_precision_differences(loss, seed, spread):
    rng = np.random.default_rng(seed)
    margins, changes = rng.normal(0, spread, 5), rng.standard_normal(5)
    targets, costs, step = any_targets(LOSSES[loss], rng, 5), rng.random(5), rng.random()

    def along(t):
        rows = zip(
            costs.tolist(), targets.tolist(), margins.tolist(), changes.tolist(), strict=True
        )
        return sum(cost * EXACT[loss](y, z + t * change) for cost, y, z, change in rows)

    with mpmath.workdps(40):
        expected = [float(term) for term in mpmath.taylor(along, step, 6)]
    found = LOSSES[loss].taylor(margins, changes, step, targets, costs)
    assert found == pytest.approx(expected, rel=1e-11, abs=1e-14)


def test_logistic_loss_keeps_full_precision_at_every_margin():
    for margin in np.concatenate([np.linspace(-690, 690, 301), np.linspace(-3, 3, 301)]).tolist():
        total, slopes, curvatures = derivatives("logistic", np.array([margin]), np.ones(1))
        with mpmath.workdps(40):
            e = mpmath.exp(-margin)
            expected = [float(x) for x in (mpmath.log1p(e), -e / (1 + e), e / (1 + e) ** 2)]
        assert [total, slopes[0], curvatures[0]] == pytest.approx(expected, rel=1e-15, abs=0)


@pytest.mark.parametrize("size", [1000.0, 1e18, 1e300])
def test_logistic_loss_is_stable_at_huge_margins(size):
    margins, ones = np.tile([size, -size], 32), np.ones(64)
    total, slopes, curvatures = derivatives("logistic", margins, ones)
    assert total == pytest.approx(32 * size)
    assert slopes.tolist() == [0, -1] * 32
    assert not curvatures.any()
    terms = LOSSES["logistic"].taylor(margins, ones, 0.0, ones, ones)
    assert terms == pytest.approx([32 * size, -32, 0, 0, 0, 0, 0])


@given(seed=st.integers(0, 10**6), spread=st.sampled_from([0.1, 3, 300]))
def test_softmax_coefficients_match_high_precision_differences(seed, spread):
    rng = np.random.default_rng(seed)
    margins, changes, own = rng.normal(0, spread, 4), rng.standard_normal(4), rng.integers(4)

    def along(t):
        scores = [
            z + t * change for z, change in zip(margins.tolist(), changes.tolist(), strict=True)
        ]
        return 3 * (mpmath.log(sum(map(mpmath.exp, scores))) - scores[own])

    with mpmath.workdps(40):
        expected = [float(term) for term in mpmath.taylor(along, 0.5, 6)]
    found = Softmax(4).taylor(margins, changes, 0.5, np.eye(4)[own], np.full(4, 3.0))
    assert found == pytest.approx(expected, rel=1e-10, abs=1e-13)


@pytest.mark.parametrize(
    "loss",
    [*LOSSES.values(), Softmax(4), *(loss_named("tweedie", p) for p in (1, 1.01, 1.99, 2))],
    ids=lambda loss: type(loss).__name__,
)
def test_a_loss_and_its_conjugate_meet_at_its_slopes(loss):
    rng = np.random.default_rng(0)
    margins, costs = rng.normal(0, 3, 40), np.repeat(rng.integers(3, size=10), 4).astype(float)
    targets = np.eye(4)[rng.integers(4, size=10)].ravel()
    targets = targets if loss.classes > 1 else any_targets(loss, rng, 40)
    slopes, curvatures = np.empty((2, 40))
    value = loss.derivatives(margins, targets, costs, slopes, curvatures)
    assert value + loss.conjugate(slopes, targets, costs) == pytest.approx(slopes @ margins)


@pytest.mark.parametrize("name", SMOOTH)
def test_a_losss_kernels_agree_with_its_formula_in_numpy(name):
    loss, rng = LOSSES[name], np.random.default_rng(0)
    margins, changes = rng.normal(0, 2, (2, 50))
    targets, costs = any_targets(loss, rng, 50), rng.random(50)
    below, values, above = (loss.value(margins + h, targets) for h in (-1e-4, 0, 1e-4))
    total, slopes, curvatures = derivatives(name, margins, targets)
    assert total == pytest.approx(values.sum(), rel=1e-13)
    np.testing.assert_allclose(slopes, (above - below) / 2e-4, rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(curvatures, (above - 2 * values + below) / 1e-8, 1e-4, 1e-5)
    t = 0.01 if loss.smooth else 1e-5  # A piecewise polynomial holds only up to the next joint.
    polynomial = np.polynomial.Polynomial(loss.taylor(margins, changes, 0.2, targets, costs))
    expected = costs @ loss.value(margins + (0.2 + t) * changes, targets)
    assert polynomial(t) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    "name", [name for name in SMOOTH if type(LOSSES[name]).taylor is not SmoothLoss.taylor]
)
def test_tuned_kernels_equal_the_derived_ones(name):
    loss, rng = LOSSES[name], np.random.default_rng(0)
    margins, changes = rng.normal(0, 5, (2, 200))
    targets, costs = any_targets(loss, rng, 200), rng.random(200)
    tuned, derived = np.empty((2, 2, 200))
    assert loss.derivatives(margins, targets, costs, *tuned) == pytest.approx(
        SmoothLoss.derivatives(loss, margins, targets, costs, *derived), rel=1e-13
    )
    np.testing.assert_allclose(tuned, derived, rtol=1e-12)
    line = margins, changes, 0.3, targets, costs
    assert loss.taylor(*line) == pytest.approx(SmoothLoss.taylor(loss, *line), rel=1e-11)


def test_every_rule_of_series_arithmetic_matches_high_precision_differences():
    def formula(x, y, f):
        ratio = f.expm1(x / 3) / (2 + f.cosh(x)) + f.log1p(x**2) * f.sqrt(y + x * x)
        return ratio + f.log(2 + x) * (3 + x) ** -1.5 + (2 + x) ** x - (4 + x) ** -2 - abs(-x)

    taylor = kernels.compiled("taylor", expand(lambda x, y: formula(x, y, np), 6).body)
    one = np.ones(1)
    with mpmath.workdps(40):
        expected = mpmath.taylor(lambda x: formula(x, 2.0, mpmath), 0.7, 6)
    assert taylor(0.7 * one, one, 0.0, 2 * one, one) == pytest.approx(
        [float(term) for term in expected], rel=1e-11
    )


@pytest.mark.parametrize(
    ("function", "arguments"),
    [(np.exp, np.linspace(-699, 708, 5001)), (np.log, np.geomspace(1e-320, 1e308, 5001))],
)
def test_the_vectorised_exp_and_log_keep_full_precision(function, arguments):
    arguments, found = np.append(arguments, np.linspace(0.5, 2, 999)), np.empty(6000)
    kernels.compiled("values", expand(lambda x, y: function(x), 0).body)(arguments, found, found)
    np.testing.assert_allclose(found, function(arguments), rtol=7e-16)


@pytest.mark.parametrize(
    ("formula", "message"),
    [(lambda x, y: x if x > y else y, "Use np.where"), (lambda x, y: np.sin(x), "cannot use sin")],
)
def test_a_formula_that_cannot_be_expanded_is_refused(formula, message):
    with pytest.raises(InputError, match=message):
        expand(formula, 2)
