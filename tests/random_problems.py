"""Random small problems, each with a check that hpcopt's objective and proof are true.

The objective is written out here in NumPy, and SciPy minimises it. Any weights that SciPy finds
bound the optimum from above, so a proof is false if they beat the model by more than it allows.

    python tests/random_problems.py 0 10000
"""

import logging
import sys
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from building import workers_of
from scipy.optimize import LinearConstraint, minimize
from scipy.special import expit, logsumexp, softmax, xlogy

from hpcopt.backends.mpi.backend import MpiBackend
from hpcopt.errors import InputError
from hpcopt.linear.compatibility import check_compatibility
from hpcopt.linear.fit import fit_linear
from hpcopt.linear.problem import LinearProblem
from hpcopt.optimize.options import SolverOptions
from hpcopt.optimize.solve import SolveContext
from hpcopt.optimize.stopping import StopRules

EPSILON = 0.1
# Each gives the loss and its slope at the margins m and the targets y.
FORMULAS = {
    "logistic": lambda m, y: (np.logaddexp(0, -y * m), -y * expit(-y * m)),
    "squared-hinge": lambda m, y: ((1 - y * m).clip(0) ** 2, -2 * y * (1 - y * m).clip(0)),
    "hinge": lambda m, y: ((1 - y * m).clip(0), -y * (y * m < 1)),
    "squared": lambda m, y: ((m - y) ** 2, 2 * (m - y)),
    "epsilon-insensitive": lambda m, y: ((abs(m - y) - EPSILON).clip(0), np.sign(m - y)),
    "huber": lambda m, y: ((s := (m - y).clip(-1, 1)) * (m - y - s / 2), s),
    "poisson": lambda m, y: (np.exp(m) - y - y * m + xlogy(y, y), np.exp(m) - y),
}
# A loss with corners is the largest of zero and these lines, as (slope, value at margin 0).
LINES = {
    "hinge": lambda y: [(-y, 1 + 0 * y)],
    "epsilon-insensitive": lambda y: [(1 + 0 * y, -y - EPSILON), (-1 + 0 * y, y - EPSILON)],
}
SOLVERS = ["auto", "newton", "lbfgs", "mixed-lbfgs", "cholesky", "working-set", "dual-cd", "gram"]


@dataclass
class Case:
    """A case is a problem with its data. Its variables are a table of weights above intercepts."""

    problem: LinearProblem
    x: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    outputs: int

    def __post_init__(self):
        problem, x, weights = self.problem, self.x, self.weights
        self.is_softmax = self.outputs > 1 and problem.joins_classes
        self.targets = self.y[:, None]
        if problem.classifies:
            self.targets = 2.0 * (self.targets == np.unique(self.y)[-self.outputs :]) - 1
        self.costs = weights[:, None] * (1 / weights.sum() if problem.lambda_ else problem.c)
        self.design = np.column_stack([x, np.ones(len(x))])
        scales, self.is_left_out = np.ones(x.shape[1]), np.zeros(x.shape[1], bool)
        if problem.standardize:
            count = max(weights.sum(), np.count_nonzero(weights))
            variances = np.average((x - np.average(x, 0, weights)) ** 2, 0, weights)
            scales = np.sqrt(variances * count / (count - 1))
            is_constant = np.ptp(x[weights > 0], axis=0) == 0
            self.is_left_out, scales[is_constant] = is_constant & x[weights > 0].any(axis=0), 1
        self.scales = np.append(scales, 1 / problem.bias if problem.bias else 0)[:, None]

    def loss(self, table):
        scores = self.design @ table
        if self.is_softmax:
            own = self.targets > 0
            each = logsumexp(scores - scores[own][:, None], axis=1, keepdims=True)
            slopes = softmax(scores, axis=1) - own
        else:
            each, slopes = FORMULAS[self.problem.loss](scores, self.targets)
        return (self.costs * each)[self.weights > 0].sum(), self.design.T @ (self.costs * slopes)

    def objective(self, table):
        ratio, w = self.problem.l1_ratio, self.scales * table
        penalty = ratio * abs(w).sum() + (1 - ratio) * np.square(w).sum() / 2
        return self.problem.penalty * penalty + self.loss(table)[0]

    def bounds(self):
        free = np.inf if self.problem.constant else 0.0
        sides = zip((self.problem.lower, self.problem.upper), (-free, free), strict=True)
        rows = [np.append(np.where(self.is_left_out, 0, side), last) for side, last in sides]
        return [np.repeat(side[:, None], self.outputs, axis=1) for side in rows]

    def best_value(self):
        """Return the objective at the weights that SciPy finds from zero."""
        units = 1 / np.maximum(abs(self.design).max(axis=0), 1e-3)[:, None]
        solve = self._by_slsqp if self.problem.loss in LINES else self._by_lbfgsb
        return self.objective(np.clip(solve(units), *self.bounds()))

    def _by_lbfgsb(self, units):
        """The weights are split into positive and negative parts, which makes L1 smooth."""
        problem, (lower, upper) = self.problem, self.bounds()
        lasso = problem.penalty * problem.l1_ratio * self.scales
        ridge = problem.penalty * (1 - problem.l1_ratio) * self.scales**2

        def function(v):
            plus, minus = units * v.reshape(2, *lower.shape)
            loss, gradient = self.loss(table := plus - minus)
            value = loss + (lasso * (plus + minus) + ridge * table**2 / 2).sum()
            gradient = gradient + ridge * table
            return value, (units * np.array([lasso + gradient, lasso - gradient])).ravel()

        least = (np.array([lower, -upper]).clip(0) / units).ravel()
        most = (np.array([upper, -lower]).clip(0) / units).ravel()
        options = {"ftol": 1e-15, "gtol": 1e-12, "maxiter": 300, "maxcor": 20}
        found = minimize(function, least, jac=True, bounds=np.c_[least, most], options=options)
        plus, minus = units * found.x.reshape(2, *lower.shape)
        return plus - minus

    def _by_slsqp(self, units):
        """Each row's loss is a variable that lies above the loss's lines."""
        design, (rows, width), costs = self.design * units.T, self.design.shape, self.costs.ravel()
        ridge = self.problem.penalty * np.square(self.scales * units).ravel()
        above = [
            LinearConstraint(np.hstack([-slope[:, None] * design, np.eye(rows)]), start)
            for slope, start in LINES[self.problem.loss](self.targets.ravel())
        ]
        found = minimize(
            lambda v: ridge @ v[:width] ** 2 / 2 + costs @ v[width:],
            np.zeros(width + rows),
            jac=lambda v: np.append(ridge * v[:width], costs),
            bounds=[*np.hstack(self.bounds()), *[(0, None)] * rows],
            constraints=above,
            method="SLSQP",
            options={"ftol": 1e-13, "maxiter": 200},
        )
        return units * found.x[:width, None]


def random_case(rng):
    """Draw a loss, a penalty, bounds, weights and scaling, and data with awkward columns."""
    rows, width, loss = rng.integers(8, 40), rng.integers(1, 14), str(rng.choice(list(FORMULAS)))
    x = rng.normal(size=(rows, width)) * (rng.random((rows, width)) < rng.choice([0.2, 1]))
    scores = x @ rng.normal(size=width) / width**0.5 + rng.normal(size=rows)
    x[:, 0] += rng.choice([0, 0, 1, 100]) + (x[:, 0] == 0).all()
    x *= 10 ** rng.uniform(-2, 2, width) if rng.random() < 0.4 else 1
    if width > 2 and rng.random() < 0.3:  # an empty, a constant or a repeated column
        x[:, 1] = [0, 50, x[:, 2]][rng.integers(3)]

    terms = [{}, {"intercept": True}, {"intercept": True}, {"bias": 2.0}][rng.integers(4)]
    terms[rng.choice(["c", "c", "lambda_"])] = 10 ** rng.uniform(-3, 1.5)
    terms["standardize"] = bool(rng.random() < 0.3)
    if loss not in LINES:
        terms["l1_ratio"] = float(rng.choice([0, 0, 0.5, 1]))
        boxes = [(0.0, np.inf), (-0.2, 0.3), (0.001, np.inf), *[(-np.inf, np.inf)] * 6]
        terms["lower"], terms["upper"] = boxes[rng.integers(len(boxes))]
    classes = 2 if loss in LINES else rng.choice([2, 2, 3])
    if loss == "logistic":
        terms["multiclass"] = str(rng.choice(["softmax", "ovr"]))
    problem = LinearProblem(loss, **terms)

    weights = rng.choice([0, 0.5, 1, 3], rows) if rng.random() < 0.4 else np.ones(rows)
    if problem.classifies:
        y = (classes * (scores.argsort().argsort() / rows) ** 1.3).astype(int).astype(float)
        weights[np.unique(y, return_index=True)[1]] = 1
    elif loss == "poisson":
        y = rng.poisson(np.exp(scores.clip(-2, 2))) + 1.0 * (np.arange(rows) == 0)
    else:
        y = scores * 10.0 ** rng.choice([0, 0, -2, 3]) + rng.choice([0, 5])
    weights[:2] = 1
    return Case(problem, x, y, weights, classes if problem.classifies and classes > 2 else 1)


def takes(solver, case):
    try:
        check_compatibility(case.problem, SolverOptions(solver), case.is_softmax)
    except InputError:
        return False
    return True


def check(seed, workers):
    """Fit one random case, and assert that all it claims is true. Return words for a tally."""
    rng = np.random.default_rng(seed)
    case = random_case(rng)
    options = SolverOptions(str(rng.choice([name for name in SOLVERS if takes(name, case)])))
    rules = [StopRules(max_iter=2000)] * 2 + [StopRules(gap=1e-2), StopRules(max_iter=2)]
    rules = rules[rng.integers(4)]
    x = sp.csr_matrix(case.x) if rng.random() < 0.5 else case.x
    own = slice(workers.comm.rank, None, workers.comm.size)

    def fit_from(init, rules):
        data = MpiBackend(workers).load_arrays(x[own], case.y[own], case.weights[own])
        return fit_linear(data, case.problem, options, rules, SolveContext(init=init))

    try:
        init = None
        if rng.random() < 0.35:  # a warm start, which may have saturated the loss
            init = fit_from(None, StopRules(max_iter=1)).model
            noise = rng.normal(size=init.weights.shape) / (1 + abs(case.x).max())
            shifts = rng.choice([0, 1, -40], case.outputs) * bool(case.problem.constant)
            init = replace(init, weights=init.weights + noise, intercepts=init.intercepts + shifts)
        fit = fit_from(init, rules)
    except InputError as refusal:
        assert "is constant" in str(refusal), (seed, refusal)
        return ["refused"]

    where, proof = (seed, case.problem, options.solver), fit.progress.gap_bound
    table = np.vstack([fit.model.coef_.T, fit.model.intercepts])
    with np.errstate(all="ignore"):
        found, best = case.objective(table), case.best_value()
    noise = 1e-9 * found + 1e-14 * (case.costs * (1 + case.targets**2)).sum()
    assert np.array_equal(table, np.clip(table, *case.bounds())), where
    assert abs(found - fit.progress.objective) <= noise, (where, found, fit.progress.objective)
    assert proof is None or not found > best * (1 + proof) + noise, (where, found, best, proof)
    is_proved = proof is not None and proof <= (rules.gap or 1e-6)
    assert fit.reason.converged == is_proved or found <= noise, (where, fit.reason, proof)
    words = ["proved" if fit.reason.converged else "cut off" if rules.max_iter == 2 else "short"]
    return [*words, "checked closely"] if best <= found * (1 + 1e-6) + noise else words


def tally(seeds, workers):
    return Counter(word for seed in seeds for word in check(seed, workers))


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    print(tally(range(*map(int, sys.argv[1:])), workers_of()))
