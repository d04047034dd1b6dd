"""The Wolfe search is checked on a parabola whose minimum is known."""

import numpy as np
import pytest

from hpcopt.optimize.line_search.wolfe import Wolfe


class NoisyParabola:
    """Its minimum is at step 1, and its rises are lost in the rounding of its value."""

    value, slope, length = 1e12, -1e-9, 1.0

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)

    def taylor(self, step, degree):
        return [self.rng.normal(0, 1e-4), self.slope * (1 - step)]


@pytest.mark.parametrize("guess", [0.2, 0.6, 1.5, 15.0])
def test_slopes_alone_find_the_minimum_where_the_values_are_noise(guess):
    for seed in range(20):
        search = Wolfe(curvature=0.1)
        assert search(NoisyParabola(seed), guess) == pytest.approx(1.0)
        assert search.evaluations == 2
