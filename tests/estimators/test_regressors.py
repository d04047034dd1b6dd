"""The regressors against their namesakes in scikit-learn."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from problems import sample
from sklearn import linear_model, svm
from sklearn.utils.estimator_checks import check_estimator

import hpcopt

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
WEIGHTS = np.random.default_rng(0).uniform(0.3, 2, 200)


def namesake(name):
    return getattr(svm if name == "LinearSVR" else linear_model, name)


def rows_for(name, options):
    x, y = sample(0)
    has_log_link = name in ("PoissonRegressor", "GammaRegressor") or options.get("power")
    return x, np.exp(y / 5) if has_log_link else y


@pytest.mark.parametrize(
    "estimator",
    [
        hpcopt.PoissonRegressor(),
        hpcopt.GammaRegressor(),
        hpcopt.TweedieRegressor(),
        hpcopt.GeneralizedLinearRegressor("huber", alpha=0.01),
        hpcopt.Lasso(),
        hpcopt.ElasticNet(),
        hpcopt.ElasticNetCV(alphas=3, cv=3),
        hpcopt.RidgeCV(),
        hpcopt.LinearRegression(),
        hpcopt.LinearSVR(),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_scikit_learns_own_checks_pass(estimator):
    check_estimator(estimator, on_skip=None)


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("PoissonRegressor", {"alpha": 0.01}),
        ("PoissonRegressor", {"alpha": 0, "fit_intercept": False}),
        ("GammaRegressor", {"alpha": 0.01}),
        ("TweedieRegressor", {"alpha": 0.1}),
        ("TweedieRegressor", {"alpha": 0.01, "power": 1.3}),
        ("Lasso", {"alpha": 0.1}),
        ("Lasso", {"alpha": 0.01, "positive": True}),
        ("ElasticNet", {"alpha": 0.1, "l1_ratio": 0.3}),
        ("ElasticNetCV", {"alphas": 8, "cv": 3, "l1_ratio": [0.5, 1]}),
        ("LinearRegression", {}),
        ("LinearSVR", {"epsilon": 0.3}),
        ("LinearSVR", {"loss": "squared_epsilon_insensitive", "C": 0.1, "intercept_scaling": 3}),
    ],
)
def test_changing_one_word_gives_the_same_model(name, options, dense):
    x, y = rows_for(name, options)
    exact = {} if name == "LinearRegression" else {"tol": 1e-11, "max_iter": 10**6}
    theirs = namesake(name)(**exact, **options).fit(x.toarray(), y, WEIGHTS)
    ours = getattr(hpcopt, name)(
        gap=None if options.get("alpha") == 0 or not exact else 1e-12, **options
    )
    ours.fit(x.toarray() if dense else x, y, WEIGHTS)
    for attribute in "coef_", "intercept_", "alpha_", "alphas_", "l1_ratio_", "mse_path_":
        if hasattr(theirs, attribute):
            found, expected = getattr(ours, attribute), getattr(theirs, attribute)
            assert np.shape(found) == np.shape(expected), attribute
            np.testing.assert_allclose(found, expected, atol=1e-4, err_msg=attribute)
    assert ours.score(x, y) == pytest.approx(theirs.score(x.toarray(), y), abs=1e-5)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(ours)).predict(x), ours.predict(x))
    ours.save("model.h5")
    np.testing.assert_allclose(hpcopt.load_model("model.h5").predict(x), ours.predict(x))


@pytest.mark.parametrize("rows", [20, 200], ids=["wide", "tall"])
@pytest.mark.parametrize(
    "options",
    [
        {"store_cv_results": True},
        {"fit_intercept": False},
        {"alpha_per_target": True},
        {"scoring": "neg_mean_absolute_error", "alpha_per_target": True},
        {"cv": 4},
    ],
    ids=str,
)
def test_ridge_chooses_the_same_alpha_by_the_same_score(rows, options):
    x, y = sample(0)
    x, y = x[:rows], np.column_stack([y, np.random.default_rng(0).normal(size=200)])[:rows]
    alphas = np.geomspace(0.01, 1000, 6)
    theirs = linear_model.RidgeCV(alphas, **options).fit(x.toarray(), y, WEIGHTS[:rows])
    for matrix in x, x.toarray():
        ours = hpcopt.RidgeCV(alphas, gap=1e-13, **options).fit(matrix, y, WEIGHTS[:rows])
        for attribute in "alpha_", "best_score_", "cv_results_", "coef_", "intercept_":
            if hasattr(theirs, attribute):
                found, expected = getattr(ours, attribute), getattr(theirs, attribute)
                np.testing.assert_allclose(found, expected, 1e-5, 1e-5, err_msg=attribute)


@pytest.mark.parametrize("rows", [20, 200], ids=["wide", "repeated column"])
def test_least_squares_takes_the_shortest_of_many_solutions(rows):
    x, y = sample(0)
    x, y = sp.hstack([x, 3 * x[:, :1]], "csr")[:rows], y[:rows]
    ours, theirs = hpcopt.LinearRegression().fit(x, y), linear_model.LinearRegression()
    np.testing.assert_allclose(ours.coef_, theirs.fit(x.toarray(), y).coef_, atol=1e-5)
    assert ours.intercept_ == pytest.approx(theirs.intercept_, abs=1e-5)


def test_an_offset_equals_a_rate_weighted_by_its_exposure():
    x, y = sample(0)
    counts = np.random.default_rng(0).poisson(WEIGHTS * np.exp(y / 5))
    ours = hpcopt.PoissonRegressor(alpha=0.01, gap=1e-13).fit(x, counts, offset=np.log(WEIGHTS))
    theirs = linear_model.PoissonRegressor(alpha=0.01 / WEIGHTS.mean(), tol=1e-10, max_iter=999)
    theirs.fit(x, counts / WEIGHTS, WEIGHTS)
    np.testing.assert_allclose(ours.predict(x, np.log(WEIGHTS)), WEIGHTS * theirs.predict(x), 1e-5)


def test_the_table_names_a_frames_columns_and_marks_those_without_an_estimate():
    x, y = sample(0)
    frame = pd.DataFrame(x[:, :2].toarray(), columns=["age", "size"]).assign(none=0.0)
    frame["twice"] = 2 * frame["age"]
    table = hpcopt.LinearRegression().fit(frame, y).coef_table()
    assert table["term"] == ["intercept", "age", "size", "none", "twice"]
    assert table["note"] == ["", "", "", "aliased", "aliased"]
    short = linear_model.LinearRegression().fit(frame[["age", "size"]], y)
    np.testing.assert_allclose(table["estimate"][:3], [short.intercept_, *short.coef_], 1e-6)


@pytest.mark.parametrize(
    ("fit", "cause"),
    [
        (lambda x: hpcopt.PoissonRegressor().fit(x, [1, -2, 3]), "row 2: the target is -2"),
        (lambda x: hpcopt.GammaRegressor().fit(x, [1, 2, 0]), "row 3: the target is 0"),
        (lambda x: hpcopt.TweedieRegressor(power=3).fit(x, [1, 2, 3]), "with a proof"),
        (lambda x: hpcopt.GammaRegressor().fit(x, [1, 2, 3], offset=[0, 1]), "each of 3 rows"),
        (lambda x: hpcopt.GammaRegressor().fit(x, [1, 2, 3], offset=[0, -np.inf, 0]), r"offset\[1"),
        (lambda x: hpcopt.GammaRegressor().fit(x, [1, 2, 3]).coef_table(), "standard_errors=True"),
        (lambda x: hpcopt.GeneralizedLinearRegressor("hinge").fit(x, [1, 2, 3]), "must be one of"),
        (lambda x: hpcopt.RidgeCV([0, 1]).fit(x, [1, 2, 3]), "above 0"),
    ],
)
def test_misuse_is_refused_with_its_cause(fit, cause):
    with pytest.raises(ValueError, match=cause):
        fit(np.eye(3))
