import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from problems import sample
from sklearn import linear_model, svm
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MaxAbsScaler
from sklearn.utils.estimator_checks import check_estimator
from support import INPUTS, command, execute, python, save_libsvm

import hpcopt

NAMES = ["LogisticRegression", "LogisticRegressionCV", "LinearSVC", "Ridge"]
WORDS = np.array(["ash", "beech", "cedar"])
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


def namesake(name):
    return getattr(svm if name == "LinearSVC" else linear_model, name)


@pytest.mark.parametrize("name", NAMES)
def test_scikit_learns_own_checks_pass(name):
    check_estimator(getattr(hpcopt, name)(**{"Cs": 3} if "CV" in name else {}), on_skip=None)


@pytest.mark.parametrize(
    ("name", "classes", "options"),
    [
        ("LogisticRegression", 2, {"C": 3, "solver": "newton-cg"}),
        ("LogisticRegression", 2, {"C": np.inf, "solver": "newton-cg"}),
        ("LogisticRegression", 3, {"class_weight": "balanced", "solver": "newton-cg"}),
        (
            "LogisticRegression",
            3,
            {"l1_ratio": 0.5, "solver": "saga", "class_weight": {"ash": 0.5}, "C": 0.2},
        ),
        ("LogisticRegression", 2, {"l1_ratio": 1, "solver": "liblinear", "intercept_scaling": 2}),
        ("LinearSVC", 3, {"class_weight": {"cedar": 3}}),
        ("LinearSVC", 2, {"penalty": "l1", "C": 0.1, "class_weight": "balanced"}),
        ("Ridge", 0, {"alpha": 3}),
        ("Ridge", 0, {"alpha": 0, "fit_intercept": False}),
        ("Ridge", 0, {"positive": True}),
    ],
)
def test_changing_one_word_gives_the_same_model(name, classes, options):
    x, y = sample(classes)
    x, y = x.toarray(), WORDS[y.astype(int)] if classes else y
    weights = np.random.default_rng(0).uniform(0.3, 1, len(y))  # Above 1, saga's step is too long.
    ours, theirs = (
        kind(tol=1e-9, max_iter=10**4, **options).fit(x, y, weights)
        for kind in (getattr(hpcopt, name), namesake(name))
    )
    for attribute in "coef_", "intercept_":
        assert np.shape(getattr(ours, attribute)) == np.shape(getattr(theirs, attribute))
        np.testing.assert_allclose(getattr(ours, attribute), getattr(theirs, attribute), atol=2e-4)
    assert ours.score(x, y) == pytest.approx(theirs.score(x, y))
    if name == "LogisticRegression":
        np.testing.assert_allclose(ours.predict_proba(x), theirs.predict_proba(x), atol=1e-4)


def test_ridge_fits_several_targets_each_with_its_own_alpha():
    x, y = sample(0)
    y = np.column_stack([y, y**2])
    ours = hpcopt.Ridge([1, 50], gap=1e-15).fit(x, y)
    theirs = linear_model.Ridge([1, 50]).fit(x.toarray(), y)
    np.testing.assert_allclose(ours.predict(x), theirs.predict(x), atol=1e-5)


@pytest.mark.parametrize("legacy", [False, True])
@pytest.mark.parametrize(("classes", "refit"), [(2, True), (3, True), (3, False)])
def test_the_search_scores_and_chooses_as_its_namesake(classes, refit, legacy):
    x, y = sample(classes)
    options = {"Cs": [0.01, 1, 100], "cv": 3, "scoring": "neg_log_loss", "l1_ratios": [0.0]}
    options |= {
        "refit": refit,
        "use_legacy_attributes": legacy,
        "tol": 1e-10,
        "solver": "newton-cg",
    }
    ours, theirs = (
        kind.LogisticRegressionCV(**options).fit(x, y) for kind in (hpcopt, linear_model)
    )
    for name in "C_", "scores_", "coefs_paths_", "coef_":
        found, expected = (getattr(model, name) for model in (ours, theirs))
        found, expected = (v[1.0] if isinstance(v, dict) else v for v in (found, expected))
        assert np.shape(found) == np.shape(expected), name
        np.testing.assert_allclose(found, expected, atol=1e-4, err_msg=name)


@pytest.mark.parametrize("name", ["LogisticRegression", "LinearSVC", "Ridge"])
def test_a_grid_search_over_a_pipeline_on_a_data_frame(name):
    x, y = sample(0 if name == "Ridge" else 3)
    frame = pd.DataFrame(x.toarray()).add_prefix("x")
    grid = {f"{name.lower()}__{'alpha' if name == 'Ridge' else 'C'}": [0.01, 1, 100]}
    ours, theirs = (
        GridSearchCV(make_pipeline(MaxAbsScaler(), kind(tol=1e-9, max_iter=10**4)), grid).fit(
            frame, y
        )
        for kind in (getattr(hpcopt, name), namesake(name))
    )
    assert ours.best_params_ == theirs.best_params_
    assert ours.best_score_ == pytest.approx(theirs.best_score_, abs=1e-6)


def test_a_saved_estimator_predicts_from_the_command_line():
    x, y = sample(3)
    model = hpcopt.LogisticRegression().fit(x, WORDS[y.astype(int)])
    model.save("model.h5")
    found = command("predict", save_libsvm("data.svm", x, y), "model.h5").stdout.split()
    assert found == model.predict(x).tolist()
    np.testing.assert_allclose(
        hpcopt.load_model("model.h5").predict_proba(x), model.predict_proba(x)
    )


def test_bounds_by_feature_warm_starts_and_repeated_entries():
    x, y = sample(2)
    lower = np.where(np.arange(30) < 15, 0, -np.inf)
    model = hpcopt.LogisticRegression(bounds=(lower, None), warm_start=True).fit(x, y)
    assert model.coef_[0, :15].min() == 0 > model.coef_[0, 15:].min()
    before, rows = model.coef_.copy(), np.repeat(np.arange(x.nnz), 2)
    halves = sp.csr_matrix((x.data[rows] / 2, x.indices[rows], 2 * x.indptr), x.shape)
    assert np.array_equal(model.set_params(max_iter=0).fit(halves, y).coef_, before)
    with pytest.warns(ConvergenceWarning, match="max-iter"):
        model.set_params(warm_start=False).fit(x, y)


def test_the_command_line_does_not_import_scikit_learn():
    done = execute(python("-X", "importtime", "-m", "hpcopt.train", "-v", 2, INPUTS / "clean.svm"))
    assert done.returncode == 0 and "numba" in done.stderr and "sklearn" not in done.stderr
