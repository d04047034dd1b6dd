"""A small problem for any registered loss, with the optimum that SciPy finds from its formula."""

from functools import cache

import numpy as np
from scipy.optimize import LinearConstraint, minimize
from support import random_problem

from hpcopt.errors import InputError
from hpcopt.linear.compatibility import check_compatibility
from hpcopt.linear.losses.base import Targets
from hpcopt.linear.losses.registry import LOSSES
from hpcopt.linear.problem import LinearProblem
from hpcopt.linear.registry import SOLVERS
from hpcopt.optimize.options import SolverOptions

C = 0.2
# A piecewise linear loss is the largest of zero and these lines, as (slope, value at margin 0).
LINES = {
    "hinge": lambda y: [(-y, 1 + 0 * y)],
    "epsilon-insensitive": lambda y: [(1 + 0 * y, -y - 0.1), (-1 + 0 * y, y - 0.1)],
}


def targets_near(loss, scores, rng):
    """Draw targets in the loss's domain, with zeros where it has them."""
    if loss.targets is Targets.CLASSES:
        return np.where(scores + rng.standard_normal(scores.size) > 0, 1.0, -1.0)
    if loss.targets is Targets.REAL:
        return scores + rng.standard_t(3, scores.size)
    amounts = rng.gamma(2, np.exp(scores) / 2)
    return amounts if loss.targets is Targets.POSITIVE else np.floor(amounts)


def any_targets(loss, rng, size):
    return targets_near(loss, np.ones(size), rng)


def sample(name):
    rng = np.random.default_rng(0)
    x, _ = random_problem(120, 8, 0.4)
    return x, targets_near(LOSSES[name], 0.5 + x @ rng.normal(0, 0.4, 8), rng)


def problem_of(name, **terms):
    return LinearProblem(name, c=C, **terms)


def solvers_for(name, is_resident=True):
    """Return every solver that does not refuse the loss."""
    able = []
    for solver in "auto", *SOLVERS:
        try:
            check_compatibility(problem_of(name), SolverOptions(solver), is_resident=is_resident)
            able.append(solver)
        except InputError:
            pass
    return able


def objective(name, w):
    x, y = sample(name)
    if name in LINES:
        lines = [slope * (x @ w) + start for slope, start in LINES[name](y)]
        return w @ w / 2 + C * np.max(lines, axis=0).clip(min=0).sum()
    return w @ w / 2 + C * LOSSES[name].value(x @ w, y).sum()


@cache
def optimum(name):
    x, y = sample(name)
    rows, width = x.shape
    if name not in LINES:
        return minimize(lambda w: objective(name, w), np.zeros(width), jac="3-point", tol=1e-10).fun
    above_the_lines = [
        LinearConstraint(np.hstack([-slope[:, None] * x.toarray(), np.eye(rows)]), start)
        for slope, start in LINES[name](y)
    ]
    found = minimize(
        lambda v: v[:width] @ v[:width] / 2 + C * v[width:].sum(),
        np.zeros(width + rows),
        jac=lambda v: np.append(v[:width], np.full(rows, C)),
        bounds=[(None, None)] * width + [(0, None)] * rows,
        constraints=above_the_lines,
        method="SLSQP",
        options={"ftol": 1e-13, "maxiter": 500},
    )
    return objective(name, found.x[:width])


def check_fit(name, solver, fit):
    """Assert that a fit reports its own model's objective, and proves the optimum."""
    found, best = objective(name, fit.model.coef_[0]), optimum(name)
    assert abs(found / fit.progress.objective - 1) < 1e-10, (name, solver)
    assert -1e-8 < found / best - 1 <= fit.progress.gap_bound + 1e-10, (name, solver)
    # Stochastic gradient descent gets near the optimum, and no further.
    assert fit.progress.gap_bound <= (0.1 if solver == "sgd" else 1e-6), (name, solver)
