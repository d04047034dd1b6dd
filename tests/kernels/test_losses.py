import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hpcopt.objectives.losses import LOSSES

EXACT = {
    "logistic": lambda y, z: mpmath.log1p(mpmath.exp(-y * z)),
    "squared-hinge": lambda y, z: max(0, 1 - y * z) ** 2,
    "squared": lambda y, z: (z - y) ** 2,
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
