import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hpcopt.linear.losses.registry import LOSSES
from hpcopt.linear.losses.softmax import Softmax

EXACT = {
    "logistic": lambda y, z: mpmath.log1p(mpmath.exp(-y * z)),
    "squared-hinge": lambda y, z: max(0, 1 - y * z) ** 2,
    "squared": lambda y, z: (z - y) ** 2,
    "hinge": lambda y, z: max(0, 1 - y * z),
    "squared-epsilon-insensitive": lambda y, z: max(0, abs(z - y) - 0.1) ** 2,
}


def derivatives(loss, margins, targets):
    slopes, curvatures = np.empty((2, margins.size))
    total = LOSSES[loss].derivatives(margins, targets, np.ones(margins.size), slopes, curvatures)
    return total, slopes, curvatures


@pytest.mark.parametrize("loss", LOSSES)
@given(seed=st.integers(0, 10**6), spread=st.sampled_from([0.1, 3, 30]))
def test_taylor_coefficients_match_high_precision_differences(loss, seed, spread):
    rng = np.random.default_rng(seed)
    margins, changes = rng.normal(0, spread, 5), rng.standard_normal(5)
    targets, costs, step = rng.choice([-1.0, 1.0], 5), rng.random(5), rng.random()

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
    "loss", [*LOSSES.values(), Softmax(4)], ids=lambda loss: type(loss).__name__
)
def test_a_loss_and_its_conjugate_meet_at_its_slopes(loss):
    rng = np.random.default_rng(0)
    margins, costs = rng.normal(0, 3, 40), np.repeat(rng.integers(3, size=10), 4).astype(float)
    targets = np.eye(4)[rng.integers(4, size=10)].ravel()
    targets = targets if loss.classes > 1 else 2 * targets - 1
    slopes, curvatures = np.empty((2, 40))
    value = loss.derivatives(margins, targets, costs, slopes, curvatures)
    assert value + loss.conjugate(slopes, targets, costs) == pytest.approx(slopes @ margins)
