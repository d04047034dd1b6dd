import numpy as np
import pytest
import scipy.sparse as sp
from building import dataset, fit_arrays, folds_of, objective_of, workers_of
from every_loss import check_fit, problem_of, solvers_for
from every_loss import sample as sample_for
from mixed import FEATURES, mixed_table
from problems import CASES, objective, sample
from random_problems import tally

import hpcopt
from hpcopt.linear.losses.registry import LOSSES

pytestmark = pytest.mark.mpi(min_size=2)


@pytest.mark.parametrize(
    ("name", "solver"),
    [*((name, "auto") for name in CASES), ("softmax", "tron"), ("intercept", "fadl")],
)
def test_sharded_ranks_with_sorted_classes_prove_what_one_process_does(
    workers, name, solver, monkeypatch
):
    problem, classes = CASES[name]
    x, y = sample(classes)
    x, y = x[np.argsort(y)], np.sort(y)
    alone = fit_arrays(x, y, problem)[0].progress.objective
    monkeypatch.setattr("hpcopt.parallel.shares.NARROW", 10)
    fit, _ = fit_arrays(x, y, problem, workers=workers, solver=solver)
    assert fit.reason.converged
    assert objective(problem, x, y, fit.model.coef_, fit.model.intercepts) == pytest.approx(
        alone, rel=2e-6
    )


def test_no_proof_of_a_random_problem_is_false(workers):
    assert tally(range(1000, 1040), workers)["proved"] >= 25


def test_folds_are_stratified_and_the_same_on_any_ranks(workers):
    x, y = sample(3)
    alone = np.concatenate(folds_of(dataset(x, y, workers_of()), [0.0, 1.0, 2.0], 4, 7))
    mine = folds_of(dataset(x, y, workers), [0.0, 1.0, 2.0], 4, 7)
    assert np.array_equal(workers.comm.concatenate(np.concatenate(mine)), alone)
    assert np.bincount(alone).tolist() == [50] * 4
    assert all(np.ptp(np.bincount(alone[y == label])) <= 2 for label in range(3))


@pytest.mark.parametrize("name", ["LogisticRegression", "LinearSVC", "Ridge"])
def test_estimators_give_every_rank_the_whole_model_though_one_has_no_rows(world, name):
    x, y = sample(3)
    x, y = x[np.argsort(y)], np.sort(y)
    mine = np.array_split(np.arange(len(y)), world.size - 1)[world.rank - 1][: 200 * world.rank]
    kind = getattr(hpcopt, name)
    found = kind(comm=world, gap=1e-14).fit(x[mine], y[mine])
    np.testing.assert_allclose(found.coef_, kind(gap=1e-14).fit(x, y).coef_, atol=1e-5)


def test_the_search_agrees_across_ranks_and_bad_rows_raise_on_all(world):
    x, y = sample(2)
    x, y = x[world.rank :: world.size].toarray(), y[world.rank :: world.size]
    search = hpcopt.LogisticRegressionCV(Cs=[1e-4, 1], cv=2, scoring="neg_log_loss", comm=world)
    assert world.allgather(search.fit(x, y).C_) == [1] * world.size
    x[0, 0] = np.nan if world.rank == 1 else 0
    with pytest.raises(ValueError, match=r"on rank 1: .*NaN"):
        search.fit(x, y)


@pytest.mark.parametrize("name", ["intercept", "softmax", "elastic net"])
@pytest.mark.parametrize("width", [20_000, 90_000], ids=["whole", "sharded"])
def test_common_columns_come_first_and_the_model_does_not_show_it(workers, name, width):
    problem, classes = CASES[name]
    x, y = sample(classes)
    rare = np.full(width, 0.01), (np.arange(width) % len(y), np.arange(width))
    x = sp.hstack([sp.csr_matrix(rare), x], "csr")
    ids = objective_of(x, np.sign(y - 0.5), workers=workers)[0].space.ids
    assert ids[0] > width
    fit, _ = fit_arrays(x, y, problem, workers=workers)
    assert fit.reason.converged and (np.diff(fit.model.ids.astype(int)) > 0).all()
    found = objective(problem, x, y, fit.model.coef_, fit.model.intercepts)
    assert found == pytest.approx(fit.progress.objective, rel=1e-9)


@pytest.mark.parametrize("name", LOSSES)
def test_every_loss_is_proved_by_every_solver_that_takes_it(workers, name):
    for solver in solvers_for(name):
        fit, _ = fit_arrays(*sample_for(name), problem_of(name), workers=workers, solver=solver)
        check_fit(name, solver, fit)


@pytest.mark.parametrize(
    ("name", "options", "rows"),
    [
        ("PoissonRegressor", {"alpha": 0}, 200),
        ("Lasso", {"alpha": 0.01}, 200),
        ("LinearSVR", {"loss": "squared_epsilon_insensitive"}, 200),
        ("LinearRegression", {}, 20),
        ("RidgeCV", {"alphas": [0.1, 3, 1e3]}, 200),
        ("RidgeCV", {"alphas": [0.1, 3, 1e3]}, 20),
        ("ElasticNetCV", {"alphas": 2, "cv": 2}, 200),
    ],
)
def test_regressors_give_every_rank_the_model_of_all_rows(world, name, options, rows):
    x, y = sample(0)
    x, y, offsets = x[:rows], np.exp(y[:rows] / 5), np.linspace(-1, 1, rows)
    mine = np.array_split(np.arange(rows), world.size - 1)[world.rank - 1][: rows * world.rank]

    def fit(some, comm):
        given = {"offset": offsets[some]} if name == "PoissonRegressor" else {}
        model = getattr(hpcopt, name)(tol=1e-10, comm=comm, **options)
        return model.fit(x[some], y[some], **given)

    found, expected = fit(mine, world), fit(slice(None), None)
    np.testing.assert_allclose(found.coef_, expected.coef_, atol=1e-5)
    if name == "RidgeCV":
        assert found.best_score_ == pytest.approx(expected.best_score_)
    if name == "PoissonRegressor":
        np.testing.assert_allclose(found.coef_table()["z"], expected.coef_table()["z"], atol=1e-5)


def test_ranks_prepare_their_tables_as_one_though_the_first_has_no_rows(world):
    frame = mixed_table()
    own = frame[world.rank - 1 :: world.size - 1] if world.rank else frame[:0]
    ours, alone = (
        hpcopt.LogisticRegression(prepare=True, gap=1e-13, comm=comm).fit(t[FEATURES], t["label"])
        for t, comm in [(own, world), (frame, None)]
    )
    np.testing.assert_allclose(*(m.decision_function(frame) for m in (ours, alone)), atol=1e-5)
