import math
from itertools import pairwise
from pathlib import Path

import mpmath
import numpy as np
import pytest
import scipy.sparse as sp
from building import dataset, workers_of
from problems import sample
from sklearn import neural_network
from sklearn.utils.estimator_checks import check_estimator
from support import command, refusal, save_libsvm, train

import hpcopt
from hpcopt.networks.fit import fit_network
from hpcopt.networks.problem import NetworkProblem
from hpcopt.optimize.checkpoints.checkpointer import Checkpointer
from hpcopt.optimize.driver import Monitor
from hpcopt.optimize.line_search.nonconvex_pels import NonconvexPels
from hpcopt.optimize.options import SolverOptions
from hpcopt.optimize.solve import SolveContext
from hpcopt.optimize.stopping import StopRules

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
OUTPUTS = {
    "two classes": (2, {}),
    "softmax": (3, {}),
    "softmax-squared": (3, {"squares_probabilities": True}),
    "regression": (0, {"loss": "squared"}),
}


def fit(x, y, problem, rules, checkpoint=None, **settings):
    """The fit, and every iteration's point."""
    workers, points = workers_of(threads=2), []
    data, monitor = dataset(x, y, workers), Monitor([lambda _, point: points.append(point)])
    context = SolveContext(monitor, checkpointer=checkpoint)
    return fit_network(data, problem, SolverOptions(**settings), rules, context), points


def small_point(output, activation):
    classes, terms = OUTPUTS[output]
    x, y = np.random.default_rng(0).standard_normal((6, 3)), np.arange(6.0) % (classes or 4)
    problem = NetworkProblem(c=2.0, hidden=(4, 2), activation=activation, **terms)
    return x, y, fit(x, y, problem, StopRules(max_iter=0))[1][0]


def exact_objective(w, sizes, x, y, output, activation):
    """In mpmath, row by row."""
    function = mpmath.tanh if activation == "tanh" else lambda z: 1 / (1 + mpmath.exp(-z))
    values, total = x.astype(object), 0
    for level, (inputs, units) in enumerate(pairwise(sizes)):
        table, w = w[: (inputs + 1) * units].reshape(-1, units), w[(inputs + 1) * units :]
        values = (np.vectorize(function)(values) if level else values) @ table[:-1] + table[-1]
        total += (table[:-1] ** 2).sum() / 2
    for scores, label in zip(values, y.tolist(), strict=True):
        powers = [*map(mpmath.exp, [0, *scores] if output == "two classes" else scores)]
        if output == "regression":
            total += 2 * (scores[0] - label) ** 2
        elif output == "softmax-squared":
            total += 2 * sum((p / sum(powers) - (k == label)) ** 2 for k, p in enumerate(powers))
        else:
            total -= 2 * mpmath.log(powers[int(label)] / sum(powers))
    return total


@pytest.mark.parametrize("activation", ["tanh", "sigmoid"])
@pytest.mark.parametrize("output", OUTPUTS)
def test_coefficients_gradient_and_hessian_agree_with_high_precision(output, activation):
    x, y, point = small_point(output, activation)
    way, other = np.random.default_rng(1).standard_normal((2, point.w.size))
    sizes = point.objective.network.sizes

    def along(t):
        return exact_objective(
            point.w.astype(object) + way.astype(object) * t, sizes, x, y, output, activation
        )

    with mpmath.workdps(30):
        there, here = ([*map(float, mpmath.taylor(along, t, d))] for t, d in ((0.25, 8), (0, 2)))
    there[0] -= here[0]
    assert point.along(way).taylor(0.25, 8) == pytest.approx(there, rel=1e-9)
    assert [point.value, point.gradient @ way, way @ point.hessian_times(way) / 2] == pytest.approx(
        here, rel=1e-11
    )
    before, after = (point.objective.at(point.w + t * other).gradient for t in (-1e-6, 1e-6))
    np.testing.assert_allclose(point.hessian_times(other), (after - before) / 2e-6, atol=1e-6)


@pytest.mark.parametrize(
    ("solver", "search"),
    [
        ("tron", "auto"),
        ("newton", "auto"),
        ("mixed-lbfgs", "auto"),
        *((s, t) for s in ("lbfgs", "ncg", "gd") for t in ("pels", "wolfe")),
    ],
)
def test_every_method_descends_without_claiming_a_proof_and_resumes(solver, search, monkeypatch):
    monkeypatch.setattr("hpcopt.networks.fit._LARGE", 0)
    given = (*sample(3), NetworkProblem(c=10, hidden=(8,)))
    settings = {"solver": solver, "line_search": search}
    found, points = fit(*given, StopRules(max_iter=60), **settings)
    assert all(b.value <= a.value * (1 + 1e-12) for a, b in pairwise(points))
    assert points[-1].value < 0.25 * points[0].value and found.progress.gap_bound is None
    for stop in 2, 4:
        resumed, _ = fit(
            *given,
            StopRules(max_iter=stop),
            Checkpointer("saved", 600, workers_of().comm),
            **settings,
        )
    assert resumed.progress.objective == points[4].value


@pytest.mark.parametrize("guess", [1e-3, 2.5, 40.0])
def test_pels_finds_a_minimum_from_where_the_line_is_concave(guess):
    class Wave:  # phi(t) = t^2 / 20 - sin(t)
        value, slope, length, smooth = 0.0, -1.0, 1.0, True

        def taylor(self, step, degree):
            terms = [
                -math.sin(step + k * math.pi / 2) / math.factorial(k) for k in range(degree + 1)
            ]
            return np.add(terms, np.pad([step**2, 2 * step, 1], (0, degree - 2)) / 20).tolist()

    assert NonconvexPels()(Wave(), guess) == pytest.approx(1.4276, abs=0.02)


def test_sparse_and_dense_input_in_any_blocks_give_the_same_network(monkeypatch):
    x, y = sample(3)
    problem, rules = NetworkProblem(hidden=(5,), standardize=True), StopRules(max_iter=5)
    dense = fit(x.toarray(), y, problem, rules)[0]
    monkeypatch.setattr("hpcopt.networks.batches._DENSE_FROM", 2)
    monkeypatch.setattr("hpcopt.networks.batches._ACTIVATIONS", 1)
    sparse, points = fit(x, y, problem, rules)
    assert sp.issparse(points[0].objective.partitions.own[0].batches[1].exact)
    np.testing.assert_allclose(
        sparse.model.predict_proba(x), dense.model.predict_proba(x), atol=1e-9
    )


@pytest.mark.parametrize("name", ["MLPClassifier", "MLPRegressor"])
def test_scikit_learns_own_checks_pass(name):
    check_estimator(getattr(hpcopt, name)((10,), alpha=1.0, max_iter=30), on_skip=None)


@pytest.mark.parametrize(
    ("name", "classes"), [("MLPClassifier", 2), ("MLPClassifier", 3), ("MLPRegressor", 0)]
)
def test_the_namesake_finds_the_same_loss_and_predictions_at_our_weights(name, classes):
    x, y = sample(classes)
    options = {"hidden_layer_sizes": (5, 3), "activation": "logistic", "alpha": 0.3}
    ours = getattr(hpcopt, name)(tol=1e-9, max_iter=5000, **options).fit(x, y)
    theirs = getattr(neural_network, name)(
        solver="lbfgs", warm_start=True, max_iter=1, **options
    ).fit(x, y)
    theirs.coefs_ = [c.copy() for c in ours.coefs_]
    theirs.intercepts_ = [b.copy() for b in ours.intercepts_]
    assert theirs.fit(x, y).loss_ == pytest.approx(ours.loss_, rel=1e-8)
    np.testing.assert_allclose(theirs.predict(x), ours.predict(x), atol=1e-4)


def test_the_command_trains_alike_on_any_ranks_and_predicts():
    x, y = sample(3)
    flags = "--hidden", "6,4", "--max-iter", 8, "--test", "d.svm", save_libsvm("d.svm", x, y)
    one, three = (train(*flags, ranks=ranks) for ranks in (1, 3))
    assert (
        one["objective"] == pytest.approx(three["objective"], rel=1e-8) and one["gap_bound"] is None
    )
    predicted = np.loadtxt(command("predict", "d.svm", "model.h5").stdout.splitlines())
    assert np.mean(predicted == y) == three["test"]["accuracy"]
    warm = train("--init", "model.h5", *flags, "--max-iter", 0, model="warm.h5")
    assert warm["objective"] == pytest.approx(three["objective"], rel=1e-12)
    assert "layers of 6, 4, 3" in command("inspect", "model.h5").stdout
    assert "cannot train a network" in refusal("train", "--solver", "fadl", *flags)
    assert "HDF5" in refusal("train", *flags, "model.txt") and not Path("model.txt").exists()
