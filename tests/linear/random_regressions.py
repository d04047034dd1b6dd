"""Random problems with the regression losses, on which no proof may be false.

The tests try a few. For more, run `python -m linear.random_regressions FIRST STOP` in tests/.
"""

import logging
import sys
from collections import Counter
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from building import dataset, fit_data, workers_of
from every_loss import targets_near
from scipy.optimize import minimize
from scipy.special import xlogy

from hpcopt.linear.problem import GIVEN, LinearProblem
from hpcopt.optimize.stopping import StopRules


def capped_exp(exponents):
    """Return exp, kept finite for the wild points that SciPy's line search tries."""
    return np.exp(exponents.clip(max=200))


def loss_and_slope(problem, margins, y):
    """Return each row's half deviance, or Huber's loss, and its slope, from the textbook."""
    p = problem.loss_parameter
    if problem.loss == "huber":
        slopes = (margins - y).clip(-p, p)
        return slopes * (margins - y - slopes / 2), slopes
    if problem.loss == "poisson":
        means = capped_exp(margins)
        return xlogy(y, y) - y * margins - y + means, means - y
    if problem.loss == "gamma":
        ratios = y * capped_exp(-margins)
        return ratios - 1 - np.log(y) + margins, 1 - ratios
    falling, rising = y * capped_exp((1 - p) * margins), capped_exp((2 - p) * margins)
    return y ** (2 - p) / (1 - p) / (2 - p) - falling / (1 - p) + rising / (2 - p), rising - falling


def draw(seed):
    """Return a problem, its solver, and its x, y, weights and offsets."""
    rng = np.random.default_rng(seed)
    name = rng.choice(["poisson", "gamma", "tweedie", "huber"]).item()
    which = rng.integers(3)  # Each value is compiled into its own kernel, so there are few.
    parameters = {"tweedie": [1.05, 1.5, 1.95][which], "huber": [0.1, 1.0, 10.0][which]}
    bounds = [(-np.inf, np.inf)] * 4 + [(0.0, np.inf), (-0.1, 0.2)]
    lower, upper = bounds[rng.integers(len(bounds))]
    problem = LinearProblem(
        name,
        c=10 ** rng.uniform(-3, 2),
        l1_ratio=rng.choice([0, 0, 0.5, 1]).item(),
        intercept=rng.random() < 0.6,
        lower=lower,
        upper=upper,
        loss_parameter=parameters.get(name),
        offset=GIVEN if rng.random() < 0.5 else None,
    )
    rows, width = rng.integers(8, 60), rng.integers(1, 10)
    x = rng.normal(size=(rows, width)) * (rng.random((rows, width)) < rng.uniform(0.2, 1))
    offsets = rng.normal(size=rows) * problem.has_offsets
    scores = x @ rng.normal(0, 0.5, width) + offsets + rng.uniform(-1, 8)
    y = targets_near(problem.pointwise_loss, scores, rng)
    y[0] += 1  # With only zeros, the intercept would have no optimum.
    weights = np.append(1.0, rng.choice([0, 0.5, 1, 7], rows - 1, p=[0.1, 0.2, 0.6, 0.1]))
    named = ["lbfgs", "newton"] + ([] if problem.is_nonsmooth else ["tron", "ncg", "fadl"])
    solver = "auto" if rng.random() < 0.6 else rng.choice(named).item()
    return problem, solver, x * 10 ** rng.uniform(-1, 1.5, width), y, weights, offsets


def check(seed):
    """Assert that every proof of one solve holds, and return why the solve stopped."""
    problem, solver, x, y, weights, offsets = draw(seed)
    data = dataset(sp.csr_matrix(x) if seed % 2 else x, y, workers_of())
    given = offsets if problem.has_offsets else None
    data.blocks[0] = replace(data.blocks[0], weights=weights, offsets=given)
    fit, trace = fit_data(data, problem, StopRules(max_iter=300), solver=solver)
    width, ratio = x.shape[1], problem.l1_ratio

    def value_and_gradient(v):
        """The weights are a positive part less a negative one, and the intercept comes last."""
        w = v[:width] - v[width:-1]
        losses, slopes = loss_and_slope(problem, x @ w + v[-1] + offsets, y)
        slopes = problem.c * weights * slopes
        smooth = x.T @ slopes + (1 - ratio) * w
        value = problem.c * weights @ losses + ratio * v[:-1].sum() + (1 - ratio) * w @ w / 2
        return value, np.concatenate([ratio + smooth, ratio - smooth, [slopes.sum()]])

    w = fit.model.coef_[0]
    assert problem.lower <= w.min() and w.max() <= problem.upper, seed
    saved = np.concatenate([w.clip(min=0), (-w).clip(min=0), fit.model.intercepts])
    bounds = [(0, problem.upper)] * width + [(0, -problem.lower)] * width
    bounds.append((None, None) if problem.intercept else (0, 0))
    # Any point that SciPy reaches from the saved model is at or above the optimum.
    least = minimize(value_and_gradient, saved, jac=True, bounds=bounds, tol=1e-15).fun
    rounding = 1e-13 * problem.c * weights @ (1 + abs(y))  # of the textbook's formula
    assert abs(value_and_gradient(saved)[0] - fit.progress.objective) <= 1e-9 * least + rounding, (
        seed
    )
    for line in [*trace, fit.progress]:
        if line.gap_bound is not None:
            assert line.objective <= (1 + line.gap_bound + 1e-9) * (least + rounding), seed
    assert not fit.reason.converged or fit.progress.gap_bound <= 1e-6, seed
    return solver, fit.reason.value


if __name__ == "__main__":
    logging.disable()
    print(Counter(map(check, range(*map(int, sys.argv[1:])))))
