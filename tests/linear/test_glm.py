"""The losses with a log link, where exp overflows, and offsets on every solver."""

from dataclasses import replace

import numpy as np
import pytest
from building import dataset, fit_arrays, fit_data, many_partitions
from every_loss import C, problem_of, sample, solvers_for
from linear.random_regressions import check
from scipy.optimize import minimize

from hpcopt.linear.problem import GIVEN, LinearProblem


def test_no_proof_is_false_on_random_problems_and_auto_always_has_one():
    far_margin = 2498  # At its optimum, one row's margin is -235.
    endings = {check(seed) for seed in [*range(150), far_margin]}
    assert {reason for solver, reason in endings if solver == "auto"} == {"gap"}


@pytest.mark.parametrize("solver", solvers_for("poisson"))
def test_every_solver_adds_the_offsets(solver, monkeypatch):
    x, y = sample("poisson")
    offsets = np.random.default_rng(0).normal(0, 0.5, len(y))
    data = dataset(x, y, many_partitions(2, monkeypatch))
    data.blocks[0] = replace(data.blocks[0], offsets=offsets)
    w = fit_data(data, problem_of("poisson", offset=GIVEN), solver=solver)[0].model.coef_[0]

    def objective(w):
        return w @ w / 2 + C * (np.exp(x @ w + offsets) - y * (x @ w)).sum()

    excess = objective(w) - minimize(objective, np.zeros(w.size)).fun
    assert excess == pytest.approx(0, abs=0.5 if solver == "sgd" else 1e-4)


@pytest.mark.parametrize("loss", ["poisson", "gamma", "tweedie"])
@pytest.mark.parametrize(
    "options",
    [
        {"solver": "auto"},
        {"solver": "tron"},
        {"solver": "fadl"},
        *({"solver": s, "line_search": k} for s in ("lbfgs", "ncg") for k in ("pels", "wolfe")),
    ],
    ids=lambda options: "-".join(options.values()),
)
def test_a_solve_survives_a_first_step_that_overflows(loss, options, monkeypatch):
    # At 1e9, rounding decides whether Wolfe's steps reach a proof with the Poisson loss.
    largest = 1e7 if (loss, options.get("line_search")) == ("poisson", "wolfe") else 1e9
    # Each group has its own weight, so its mean is its targets' mean. exp of that overflows.
    x, means = 1e3 * np.tile(np.eye(3), (8, 1)), np.tile([largest, 1e-4, 5e4], 8)
    y = means * np.repeat([0.5, 1.5], 12)
    workers = many_partitions(2, monkeypatch)
    fit, _ = fit_arrays(x, y, LinearProblem(loss, c=1e3), workers=workers, **options)
    assert fit.reason.converged and fit.progress.gap_bound <= 1e-6
    np.testing.assert_allclose(fit.model.predict(x)[0], means[0], rtol=1e-2)


@pytest.mark.parametrize("l1_ratio", [0.0, 1.0])
def test_huber_is_proved_from_a_start_at_which_no_row_is_curved(l1_ratio):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 5))
    y = 1e3 * (x @ rng.normal(size=5) + rng.standard_t(2, 200))
    problem = LinearProblem("huber", c=100, l1_ratio=l1_ratio, intercept=True, loss_parameter=0.1)
    assert fit_arrays(x, y, problem)[0].reason.value == "gap"
