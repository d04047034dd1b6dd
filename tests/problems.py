"""One small case of each kind of problem, its objective in NumPy, and a peer's optimum."""

from functools import cache

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp
from sklearn.linear_model import ElasticNet, LogisticRegression, Ridge
from sklearn.multiclass import OneVsRestClassifier
from sklearn.svm import SVC, LinearSVC, LinearSVR
from support import pointwise, random_problem

from hpcopt.linear.problem import LinearProblem

CASES = {
    "intercept": (LinearProblem(intercept=True), 2),
    "bias": (LinearProblem("squared-hinge", bias=3.0), 2),
    "softmax": (LinearProblem(intercept=True), 3),
    "softmax of many": (LinearProblem(c=3), 17),
    "one against the rest": (LinearProblem(intercept=True, multiclass="ovr"), 3),
    "weighted classes": (LinearProblem("squared-hinge", class_weights={0.0: 3, 2.0: 0.5}), 3),
    "balanced": (LinearProblem(intercept=True, balanced=True), 3),
    "mean loss": (LinearProblem(lambda_=0.01, intercept=True), 3),
    "standardized": (LinearProblem(c=0.05, intercept=True, standardize=True), 2),
    "lasso": (LinearProblem(c=0.3, l1_ratio=1.0, intercept=True), 2),
    "softmax lasso": (LinearProblem(c=0.5, l1_ratio=1.0, intercept=True), 3),
    "squared hinge lasso": (LinearProblem("squared-hinge", c=0.2, l1_ratio=1.0, bias=1.0), 2),
    "elastic net": (LinearProblem("squared", c=0.02, l1_ratio=0.7, intercept=True), 0),
    "bounds": (LinearProblem(lower=-0.1, upper=0.25, intercept=True), 2),
    "non-negative lasso": (LinearProblem("squared", c=0.1, l1_ratio=1.0, lower=0.0), 0),
    "ridge": (LinearProblem("squared", intercept=True), 0),
    "insensitive": (LinearProblem("squared-epsilon-insensitive", epsilon=0.5), 0),
    "hinge": (LinearProblem("hinge"), 3),
    "hinge with an intercept": (LinearProblem("hinge", intercept=True), 2),
}


def sample(classes):
    """Uneven classes from 0 up, or for no classes a number."""
    x, y = random_problem(200, 30, 0.3, loss="squared")
    x.data += 0.5
    edges = np.quantile(y, np.linspace(0, 1, classes + 1)[1:-1] ** 0.7)
    return x, np.searchsorted(edges, y).astype(float) if classes else y + 3


def objective(problem, x, y, coef, intercepts):
    scores, classes = x @ np.atleast_2d(coef).T + intercepts, np.unique(y)
    own, weights = y[:, None] == classes[-scores.shape[1] :], np.ones((len(y), 1))
    if problem.balanced:
        weights = len(y) / (classes.size * np.bincount(y.astype(int)))[y.astype(int), None]
    if problem.class_weights:
        weights = np.where(own, [problem.class_weights.get(c, 1) for c in classes], 1)
    if problem.loss in ("squared", "squared-epsilon-insensitive"):
        losses = np.maximum(0, abs(scores - y[:, None]) - (problem.epsilon or 0)) ** 2
    elif problem.loss == "hinge":
        losses = np.maximum(0, 1 - (2 * own - 1) * scores)
    elif problem.loss == "logistic" and classes.size > 2 and problem.multiclass != "ovr":
        losses = (logsumexp(scores, axis=1) - scores[own])[:, None]
    else:
        losses = pointwise(problem.loss, 2 * own - 1, scores)[0]
    w = np.ravel(coef * (x.toarray().std(axis=0, ddof=1) if problem.standardize else 1))
    w = np.append(w, intercepts / problem.bias) if problem.bias else w
    penalty = problem.l1_ratio * abs(w).sum() + (1 - problem.l1_ratio) * (w @ w) / 2
    if problem.lambda_ is None:
        return penalty + problem.c * (weights * losses).sum()
    return problem.lambda_ * penalty + losses.mean()


@cache
def peer_optimum(name):
    problem, classes = CASES[name]
    x, y = sample(classes)
    scales = x.toarray().std(axis=0, ddof=1) if problem.standardize else 1
    if name == "bounds":
        return minimize(
            lambda v: objective(problem, x, y, v[1:], v[0]),
            np.zeros(31),
            bounds=[(None, None)] + [(problem.lower, problem.upper)] * 30,
            tol=1e-14,
        ).fun
    peer = _peer(problem, len(y)).fit(x.toarray() / scales, y)
    parts = getattr(peer, "estimators_", [peer])
    coef = np.vstack([part.coef_ for part in parts]) / scales
    return objective(problem, x, y, coef, np.hstack([part.intercept_ for part in parts]))


def _peer(problem, rows):
    c = problem.c if problem.lambda_ is None else 1 / (problem.lambda_ * rows)
    exact = {"tol": 1e-10, "max_iter": 10**5, "fit_intercept": problem.constant is not None}
    ratio, weights = problem.l1_ratio, "balanced" if problem.balanced else problem.class_weights
    if problem.loss == "logistic":
        solver = "saga" if ratio else "newton-cg"
        peer = LogisticRegression(C=c, l1_ratio=ratio, class_weight=weights, solver=solver, **exact)
        return OneVsRestClassifier(peer) if problem.multiclass == "ovr" else peer
    if problem.loss == "squared" and ratio:
        return ElasticNet(1 / (2 * c * rows), l1_ratio=ratio, positive=problem.lower == 0, **exact)
    if problem.loss == "squared":
        return Ridge(1 / (2 * c), **exact)
    if problem.epsilon:
        return LinearSVR(C=c, epsilon=problem.epsilon, loss="squared_epsilon_insensitive", **exact)
    if problem.intercept:
        return SVC(C=c, kernel="linear", tol=1e-9)
    kind = "l1" if ratio else "l2", problem.loss.replace("-", "_")
    return LinearSVC(*kind, C=c, class_weight=weights, intercept_scaling=problem.bias or 1, **exact)
