"""Against NumPy and SciPy, on dense tables."""

from itertools import pairwise

import numpy as np
import pytest
from building import workers_of
from factoring import PROBLEMS, dense_objective, fit_ratings, ratings_of, sample_ratings
from scipy.optimize import approx_fprime, nnls
from sklearn.model_selection import GridSearchCV, KFold

import hpcopt
from hpcopt.factors.incremental.subsets import SCHEMES, Subsets
from hpcopt.factors.metrics import held_out_metrics
from hpcopt.factors.objective import FactorObjective, Solves
from hpcopt.factors.problem import Factorisation
from hpcopt.factors.registry import FACTOR_SOLVERS
from hpcopt.io.ratings.pairs import CodedIds, Pairs
from hpcopt.optimize.checkpoints.checkpointer import Checkpointer
from hpcopt.optimize.stopping import StopRules

TABLE = sample_ratings()
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def objective_for(problem, threads=2):
    return FactorObjective(ratings_of(TABLE, workers_of(threads=threads)), problem)


@pytest.mark.parametrize("name", PROBLEMS)
def test_value_gradient_and_quartic_match_the_formula(name):
    objective = objective_for(PROBLEMS[name])
    w, way = np.random.default_rng(0).standard_normal((2, objective.space.size))
    steps = np.linspace(-1, 1, 5)
    values = [dense_objective(PROBLEMS[name], TABLE, w + t * way) for t in steps]
    expected, point = np.polyfit(steps, values, 4)[::-1], objective.at(w)
    assert [point.value, point.gradient @ way] == pytest.approx(expected[:2])
    np.testing.assert_allclose(point.quartic(way)[1:], expected[1:], 1e-9)
    best = dense_objective(PROBLEMS[name], TABLE, w + point.best_step(way) * way)
    assert best <= np.polyval(expected[::-1], np.linspace(-3, 3, 601)).min() * (1 + 1e-12)


@pytest.mark.parametrize("cg_steps", [None, 30])
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_half_step_agrees_with_a_direct_solve(name, cg_steps):
    problem, objective = PROBLEMS[name], objective_for(PROBLEMS[name])
    w = objective.first_vector(0)
    items, found = objective.space.tables(w)[1], objective.at(w).alternate(Solves(cg_steps))
    for row, user in zip(TABLE, objective.space.tables(found)[0], strict=True):
        rated, design = ~np.isnan(row), items.copy()
        weights, targets = 1.0 * rated, np.nan_to_num(row)
        if problem.biases:
            design[:, -1], targets = 1, targets - items[:, -1] - np.nanmean(TABLE)
        if problem.alpha is not None:
            weights, targets = 1 + problem.alpha * targets, 1.0 * (targets > 0)
        matrix = design.T * weights @ design + problem.lambda_ * rated.sum() * np.eye(problem.width)
        expected = np.linalg.solve(matrix, design.T * weights @ targets)
        np.testing.assert_allclose(user, expected, atol=1e-4 if cg_steps else 1e-11)


def test_the_non_negative_variant_solves_each_row_as_scipy_does():
    problem = Factorisation(3, 0.05, non_negative=True)
    model = fit_ratings(TABLE, problem, StopRules(max_iter=5)).model
    assert model.user_factors.min() == 0 == model.item_factors.min()
    for column, item in zip(TABLE.T, model.item_factors, strict=True):
        rated = ~np.isnan(column)
        design = np.vstack([model.user_factors[rated], (0.05 * rated.sum()) ** 0.5 * np.eye(3)])
        np.testing.assert_allclose(
            item, nnls(design, np.append(column[rated], [0] * 3))[0], atol=1e-4
        )


@pytest.mark.parametrize("name", ["plain", "biases"])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_subsets_gradients_add_up_to_the_whole(scheme, name):
    objective = objective_for(PROBLEMS[name], threads=1 if scheme == "hogwild" else 3)
    subsets, w = Subsets(objective, scheme, 4, 0), objective.first_vector(1)
    total = sum(subsets.gradient(k, w) for k in range(subsets.count))
    np.testing.assert_allclose(total, objective.at(w).gradient, atol=1e-10)
    for (users, items, _), groups, _ in subsets.subsets * (scheme != "hogwild"):
        shares = [slice(a, b) for a, b in pairwise(groups)]
        for side in users, items:  # What runs at once has no user and no item in common.
            if scheme.startswith("color"):
                assert all(np.unique(side[s]).size == side[s].size for s in shares)
            else:
                assert sum(np.unique(side[s]).size for s in shares) == np.unique(side).size


def test_strata_b_is_better_balanced_than_strata():
    plain, balanced = (Subsets(objective_for(PROBLEMS["plain"], 3), s, 3, 0) for s in SCHEMES[3:])
    assert 1 <= balanced.imbalance() < 0.8 * plain.imbalance()


@pytest.mark.parametrize(
    "settings",
    [{"solver": name} for name in ("auto", *FACTOR_SOLVERS)]
    + [{"solver": "hamsi", "schedule": "stochastic"}]
    + [{"solver": name, "preconditioner": "none"} for name in ("auto", "hamsi")],
    ids=str,
)
def test_every_solver_descends_to_the_same_low_and_resumes_bit_for_bit(settings):
    problem = PROBLEMS["biases"]
    best = fit_ratings(TABLE, problem, StopRules(tol=1e-7, max_iter=999)).progress.objective
    trace = []
    fit = fit_ratings(TABLE, problem, StopRules(tol=0, max_iter=150), trace=trace, **settings)
    vector = np.concatenate([table.ravel() for table in fit.model.tables])
    assert dense_objective(problem, TABLE, vector) == pytest.approx(fit.progress.objective)
    assert fit.progress.objective == pytest.approx(best, rel=0.03)
    assert all(b <= a * (1 + 1e-12) for a, b in pairwise(trace))
    for stop in 3, 8:
        checkpoint = Checkpointer("saved", 600, workers_of().comm)
        resumed = fit_ratings(
            TABLE, problem, StopRules(tol=0, max_iter=stop), checkpoint, **settings
        )
    assert resumed.progress.objective == trace[8]


@pytest.mark.parametrize("preconditioner", ["auto", "none"])
def test_a_gradient_step_is_divided_by_each_vectors_count_of_ratings(preconditioner):
    problem, rated = PROBLEMS["plain"], ~np.isnan(TABLE)
    objective, step = objective_for(problem), {"subsets": 1, "step_size": 1e-3}
    start = objective.at(objective.first_vector(0))
    settings = {"solver": "minibatch-gd", "preconditioner": preconditioner, "workers": workers_of()}
    fit = fit_ratings(TABLE, problem, StopRules(max_iter=1), **settings, **step)
    counts = np.concatenate([rated.sum(axis=1), rated.sum(axis=0)]).repeat(problem.width)
    expected = start.w - 1e-3 * start.gradient / (counts if preconditioner == "auto" else 1)
    np.testing.assert_allclose(np.concatenate(fit.model.tables).ravel(), expected, rtol=1e-10)


def test_no_penalty_and_single_ratings_stay_finite():
    table = np.where(np.eye(6) > 0, 3.0, np.nan)
    for solver in "auto", "als", "hamsi":
        fit = fit_ratings(table, Factorisation(3, 0.0), StopRules(), solver=solver)
        assert fit.facts["train_rmse"] < 0.02


@pytest.mark.parametrize("name", PROBLEMS)
def test_folding_a_known_user_in_again_gives_that_user(name):
    fit_ratings(TABLE, PROBLEMS[name], StopRules(tol=1e-9, max_iter=999)).model.save("model.h5")
    model, rated = hpcopt.load_model("model.h5"), np.flatnonzero(~np.isnan(TABLE[3]))
    ratings = dict(zip(rated, TABLE[3, rated], strict=True))
    np.testing.assert_allclose(model.fold_in(ratings), model.tables[0][3], atol=1e-5)
    new, old = (dict(model.recommend(user, 100, ratings)) for user in ("new", 3))
    assert new == pytest.approx(old, abs=1e-4) and set(new) == set(range(20)) - set(rated)


def test_unknown_ids_stand_for_the_average_one():
    model = fit_ratings(TABLE, PROBLEMS["biases"], StopRules()).model
    users = np.nonzero(~np.isnan(TABLE))[0]
    expected = model.predict(np.column_stack([users, 0 * users + 2])).mean(), np.nanmean(TABLE)
    assert model.predict([["new", 2], ["new", "new"]]) == pytest.approx(expected, abs=0.2)
    assert model.predict([["new", 2]])[0] == pytest.approx(expected[0])


def test_ranking_metrics_match_scikit_learn():
    from sklearn.metrics import ndcg_score

    ratings = ratings_of(TABLE, workers_of())
    model = fit_ratings(TABLE, PROBLEMS["plain"], StopRules()).model
    liked = np.isnan(TABLE) & (np.random.default_rng(0).random(TABLE.shape) < 0.3)
    test = Pairs(*map(CodedIds.of, np.nonzero(liked)), np.full(liked.sum(), 9.0))
    found, some = held_out_metrics(model, [test], ratings, True), liked.any(axis=1)
    scores = np.where(np.isnan(TABLE), model.user_factors @ model.item_factors.T, -99)[some]
    hits = np.take_along_axis(liked[some], np.argsort(-scores)[:, :10], 1).sum(axis=1)
    assert found["ndcg_at_10"] == pytest.approx(ndcg_score(liked[some], scores, k=10))
    assert found["recall_at_10"] == pytest.approx(np.mean(hits / liked[some].sum(axis=1)))


def test_the_estimator_takes_frames_and_sparse_matrices_and_can_be_searched():
    import pandas as pd
    import scipy.sparse as sp

    users, items = np.nonzero(~np.isnan(TABLE))
    frame = pd.DataFrame({"user": users + 2**62, "item": items, "stars": TABLE[users, items]})
    first = hpcopt.MatrixFactorization(3).fit(frame)
    second = hpcopt.MatrixFactorization(3).fit(sp.coo_matrix((frame["stars"], (users, items))))
    assert first.objective_ == second.objective_ and first.model_.user_ids[1] == 2**62 + 1
    search = GridSearchCV(
        hpcopt.MatrixFactorization(3),
        {"regularization": [0.1, 100]},
        cv=KFold(3, shuffle=True, random_state=0),
    )
    assert search.fit(frame[["user", "item"]], frame["stars"]).best_params_["regularization"] == 0.1


def test_a_negative_count_is_a_confident_dislike():
    table = np.where(TABLE == 1, -4, TABLE)
    problem = PROBLEMS["implicit"]
    fit = fit_ratings(table, problem, StopRules(max_iter=5))
    vector = np.concatenate([side.ravel() for side in fit.model.tables])
    assert dense_objective(problem, table, vector) == pytest.approx(fit.progress.objective)


@pytest.mark.parametrize("solver", ["minibatch-gd", "hamsi"])
def test_the_papers_variant_takes_its_decreasing_gradient_steps(solver):
    """With one subset, HAMSI steps on it twice in an iteration until its memory is full."""
    problem, first = PROBLEMS["plain"], 1e-3
    settings = {"variant": "paper", "scheme": "color", "subsets": 1, "step_size": first}

    def vector_after(iterations):
        rules = StopRules(tol=0, max_iter=iterations)
        tables = fit_ratings(TABLE, problem, rules, solver=solver, **settings).model.tables
        return np.concatenate([side.ravel() for side in tables])

    w = vector_after(0)
    for t in np.repeat([1, 2, 3], 2 if solver == "hamsi" else 1):
        gradient = approx_fprime(w, lambda v: dense_objective(problem, TABLE, v), 1e-7)
        w = w - first * t**-0.51 * gradient
    np.testing.assert_allclose(vector_after(3), w, atol=1e-5)


def test_the_papers_variant_reports_its_models_objective_and_takes_no_checkpoint():
    problem, rules = PROBLEMS["biases"], StopRules(tol=0, max_iter=4)
    settings = {"solver": "hamsi", "variant": "paper", "step_size": 1e-3}
    fit = fit_ratings(TABLE, problem, rules, **settings)
    vector = np.concatenate([side.ravel() for side in fit.model.tables])
    assert dense_objective(problem, TABLE, vector) == pytest.approx(fit.progress.objective)
    with pytest.raises(ValueError, match="--checkpoint"):
        fit_ratings(TABLE, problem, rules, Checkpointer("c", 600, workers_of().comm), **settings)
