"""The reported objective and proof are those of the model, whatever the problem and the start."""

import warnings

import numpy as np
import pytest
from building import fit_arrays, many_partitions, workers_of
from random_problems import tally
from scipy.special import logsumexp

import hpcopt
from hpcopt.linear.objective.composite import CompositePoint
from hpcopt.linear.objective.smooth import LinearPoint
from hpcopt.linear.problem import LinearProblem


@pytest.mark.parametrize("partitions", [1, 3])
def test_no_proof_of_a_random_problem_is_false(partitions, monkeypatch):
    seeds = range(100 * partitions, 100 * partitions + 150)
    counts = tally(seeds, many_partitions(partitions, monkeypatch))
    assert counts["checked closely"] >= 130 and counts["short"] <= 2


def test_the_random_problems_catch_a_proof_that_is_ten_times_too_bold(monkeypatch):
    for kind in LinearPoint, CompositePoint:
        monkeypatch.setattr(kind, "excess", lambda *given, true=kind.excess: true(*given) / 10)
    with pytest.raises(AssertionError):
        tally(range(100), workers_of())


def test_standardising_refuses_a_bound_that_forces_a_weight_on_a_constant_feature():
    x = np.column_stack([np.arange(6), np.full(6, 50.0)])
    with pytest.raises(ValueError, match="feature 2 is constant"):
        hpcopt.LogisticRegression(standardize=True, bounds=(0.1, None)).fit(x, [0, 1, 0, 1, 1, 1])


@pytest.mark.parametrize("start", [-40, -800])
def test_a_softmax_recovers_from_probabilities_that_have_underflowed(start):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 5))
    y = (x[:, :3] + rng.gumbel(size=(300, 3))).argmax(axis=1)
    model = hpcopt.LogisticRegression(C=1e-4, l1_ratio=1.0, warm_start=True).fit(x, y)
    model.intercept_ = np.array([0.0, 0.0, start])
    scores = model.fit(x, y).decision_function(x)
    # So strong a penalty leaves only the intercepts, whose best loss is the classes' entropy.
    counts = np.bincount(y)
    loss = (logsumexp(scores, axis=1) - scores[np.arange(300), y]).sum()
    assert loss == pytest.approx(-counts @ np.log(counts / 300), rel=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_a_fit_with_epoch_milliseconds_has_a_proof_or_else_warns(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(500, 4))
    y = x @ [1.0, -2.0, 0.5, 0.0] + rng.normal(size=500)
    x = np.column_stack([x, 1.7e12 + rng.integers(0, 30_000_000_000, 500)])
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        model = hpcopt.Ridge().fit(x, y)
    assert bool(warned) == (model.gap_bound_ is None or model.gap_bound_ > 1e-6)


def test_a_fit_with_epoch_seconds_converges_to_the_closed_form():
    rng = np.random.default_rng(0)
    x = np.column_stack([1.7e9 + (1000 * rng.normal(size=120)).round(), np.arange(120) % 3])
    y = (x - x.mean(axis=0)) @ [1e-3, 5] + rng.normal(size=120)
    fit, _ = fit_arrays(x, y, LinearProblem("squared", intercept=True))
    x, y = x - x.mean(axis=0), y - y.mean()
    w = np.linalg.solve(x.T @ x + np.eye(2) / 2, x.T @ y)
    assert fit.reason.converged
    assert fit.progress.objective == pytest.approx(w @ w / 2 + ((x @ w - y) ** 2).sum(), rel=1e-6)


@pytest.mark.parametrize("scale", [1e-3, 1, 1e6])
@pytest.mark.parametrize("width", [10, 300])
def test_the_insensitive_loss_is_proved_at_any_scale_of_the_targets(scale, width):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(400, width))
    y = scale * (3 + x[:, :5].sum(axis=1) + rng.normal(size=400))
    problem = LinearProblem("epsilon-insensitive", scale, epsilon=0.1 * scale, intercept=True)
    assert fit_arrays(x, y, problem)[0].reason.converged
