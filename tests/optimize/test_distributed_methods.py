from itertools import pairwise

import numpy as np
import pytest
from building import fit_arrays, many_partitions
from support import (
    PLAIN_LOSSES,
    command,
    optimum,
    pointwise,
    random_problem,
    refusal,
    save_libsvm,
    train,
)

from hpcopt.linear.losses import row_kernels
from hpcopt.linear.losses.registry import LOSSES
from hpcopt.linear.problem import LinearProblem
from hpcopt.optimize.checkpoints.checkpointer import Checkpointer
from hpcopt.optimize.distributed.admm import RULES
from hpcopt.optimize.distributed.fadl import APPROXIMATIONS
from hpcopt.optimize.stopping import StopRules

VARIANTS = [
    *(
        {
            "solver": "fadl",
            "approximation": approximation,
            "inner_solver": inner,
            "subspace": subspace,
        }
        for approximation in APPROXIMATIONS
        for inner in ("tron", "lbfgs", "svrg")
        for subspace in (None, 0)
        if (approximation, inner) != ("bfgs", "svrg")
    ),
    {"solver": "fadl", "warm_start": "sgd", "line_search": "wolfe", "subspace": 4},
    *({"solver": "admm", "rho": rule} for rule in RULES),
    {"solver": "admm", "warm_start": "sgd"},
    {"solver": "tera"},
    {"solver": "cocoa"},
    {"solver": "dane"},
]


@pytest.fixture
def workers(monkeypatch):
    return many_partitions(4, monkeypatch)


@pytest.mark.parametrize("loss", PLAIN_LOSSES)
@pytest.mark.parametrize("settings", VARIANTS, ids=lambda s: "-".join(map(str, s.values())))
def test_every_variant_reaches_the_optimum_on_four_partitions(workers, settings, loss):
    x, y = random_problem(400, 20, loss=loss)
    fit, _ = fit_arrays(x, y, LinearProblem(loss, 0.2), workers=workers, **settings)
    assert fit.reason.converged
    assert fit.progress.objective == pytest.approx(optimum(x, y, loss, 0.2), rel=1e-6)


@pytest.mark.parametrize("subspace", [None, 0])
@pytest.mark.parametrize("approximation", APPROXIMATIONS)
def test_fadl_never_raises_the_objective_on_rows_sorted_by_label(
    workers, approximation, subspace, caplog
):
    x, y = random_problem(400, 30)
    x, y = abs(x)[np.argsort(y)], np.sort(y)
    settings = {"solver": "fadl", "approximation": approximation, "subspace": subspace}
    _, trace = fit_arrays(
        x, y, LinearProblem("squared-hinge"), StopRules(max_iter=30), workers=workers, **settings
    )
    assert all(b.objective <= a.objective * (1 + 1e-12) for a, b in pairwise(trace))
    assert "convert --shuffle" in caplog.text


def test_fadls_direction_is_the_mean_of_the_local_newton_steps(monkeypatch):
    rng = np.random.default_rng(0)
    x, y = rng.standard_normal((40, 3)), rng.standard_normal(40)
    monkeypatch.setattr("hpcopt.optimize.distributed.local_model._FORCING", 1e-12)
    workers, rules = many_partitions(2, monkeypatch), StopRules(max_iter=1)
    fit, _ = fit_arrays(
        x, y, LinearProblem("squared"), rules, workers=workers, solver="fadl", subspace=0
    )
    g = -2 * x.T @ y
    d = -sum(np.linalg.solve(np.eye(3) + 4 * half.T @ half, g) for half in (x[:20], x[20:])) / 2
    expected = -(g @ d) / (d @ d + 2 * np.sum((x @ d) ** 2)) * d
    np.testing.assert_allclose(fit.model.coef_[0], expected, rtol=1e-8)


def test_the_subspace_saves_rounds_where_partitions_are_small(workers):
    x, y = random_problem(600, 1500, 0.02)
    with_it, without = (
        fit_arrays(abs(x), y, LinearProblem(c=30), workers=workers, solver="fadl", subspace=size)[0]
        for size in (None, 0)
    )
    assert with_it.progress.comm_vector_rounds < without.progress.comm_vector_rounds


@pytest.mark.parametrize("loss", PLAIN_LOSSES)
@pytest.mark.parametrize("scale", [0.01, 1, 100])
def test_a_dual_step_on_one_row_solves_that_row(loss, scale):
    x = np.array([0, 2], np.uint32), np.array([0, 1], np.uint32), scale * np.array([3.0, -4.0]), 1
    target = np.array([-1.0])
    cost = np.array([7.0])
    start = np.array([2.0, -1.0])
    dual = np.zeros(1)
    w, norms = start.copy(), np.array([25.0 * scale**2])
    row_kernels.dual_ascent(
        x, LOSSES[loss].kind, target, cost, np.zeros(1), norms, np.zeros(1, int), 1.0, dual, w
    )
    slope = cost * pointwise(loss, target, np.array([x[2] @ w]))[1]
    np.testing.assert_allclose(w - start, -slope * x[2], rtol=1e-6)


def test_one_batch_of_all_rows_is_a_proximal_gradient_step(workers):
    x, y = random_problem()
    settings = {"solver": "sgd", "batch_size": 300, "step_size": 0.5}
    fit, _ = fit_arrays(
        x, y, LinearProblem(lambda_=0.1), StopRules(max_iter=1), workers=workers, **settings
    )
    np.testing.assert_allclose(fit.model.coef_[0], 0.5 * (x.T @ y) / (2 * 300) / (1 + 0.5 * 0.1))


@pytest.mark.parametrize("options", ["", "--local-steps 8", "--staleness 0", "--staleness 3"])
def test_sgd_gets_near_the_optimum_on_real_ranks_and_says_how_near(options):
    x, y = random_problem(1000)
    summary = train("--solver", "sgd", *options.split(), save_libsvm("data.svm", x, y), ranks=3)
    gap = summary["objective"] / optimum(x, y) - 1
    assert gap < 0.01
    assert summary["gap_bound"] >= gap
    assert summary["converged"] == (summary["gap_bound"] <= 1e-6)


def test_shuffling_ends_the_warning_and_keeps_the_optimum():
    x, y = random_problem(600)
    save_libsvm("sorted.svm", x[np.argsort(y)], np.sort(y))
    assert "--shuffle" in command("train", "--solver", "fadl", "sorted.svm", ranks=3).stderr
    command("convert", "--shuffle", "sorted.svm", "mixed.h5")
    assert "--shuffle" not in command("train", "--solver", "fadl", "mixed.h5", ranks=3).stderr
    assert train("mixed.h5")["objective"] == pytest.approx(optimum(x, y), rel=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        "--solver lbfgs --subspace 3",
        "--solver cocoa --lambda 0",
        "--solver fadl --approximation bfgs --inner-solver svrg",
    ],
)
def test_a_pairing_that_cannot_work_is_refused_before_the_data_is_read(options):
    assert "missing.svm" not in refusal("train", *options.split(), "missing.svm")


@pytest.mark.parametrize("loss", ["logistic", "squared-hinge"])
def test_fadl_as_published_takes_every_local_step_and_reaches_the_optimum(loss, monkeypatch):
    x, y = random_problem(200, 40)
    fit, trace = fit_arrays(
        x,
        y,
        LinearProblem(loss),
        workers=many_partitions(4, monkeypatch),
        solver="fadl",
        variant="paper",
    )
    assert fit.progress.objective == pytest.approx(optimum(x, y, loss), rel=1e-6)
    assert (fit.options.line_search, fit.options.warm_start) == ("wolfe", "sgd")
    # After the warm start: ten local products, the margins of the direction, and a gradient.
    assert trace[3].data_passes - trace[2].data_passes == 12
    assert trace[3].comm_vector_rounds - trace[2].comm_vector_rounds == 2


def test_fadl_with_carried_gradients_proves_and_resumes_bit_for_bit(monkeypatch):
    monkeypatch.setattr("hpcopt.linear.auto._LARGE", 0)
    (x, y), problem = random_problem(200, 40), LinearProblem(c=20)
    workers = many_partitions(4, monkeypatch)

    def fit(max_iter, path=None):
        saving = path and Checkpointer(path, 600, workers.comm)
        rules = StopRules(max_iter=max_iter)
        return fit_arrays(x, y, problem, rules, workers=workers, solver="fadl", checkpoint=saving)

    (whole, trace), best = fit(None), optimum(x, y, c=20)
    assert trace[1].gap_bound is None
    assert (
        whole.progress.objective
        <= best * (1 + whole.progress.gap_bound + 1e-12)
        <= best * (1 + 2e-6)
    )
    fit(2, "checkpoint")
    assert np.array_equal(fit(None, "checkpoint")[0].model.weights, whole.model.weights)
