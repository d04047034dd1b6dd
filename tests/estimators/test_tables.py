"""Estimators and models take pandas, Polars and Arrow tables, and match columns by name."""

import io
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf
from mixed import FEATURES, analysts_pipeline, mixed_table, with_date_parts
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score
from support import command

import hpcopt

FRAME, NEW = mixed_table(), mixed_table(100, seed=1)
pytestmark = pytest.mark.filterwarnings("ignore:X. categories unseen")


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas, pa.table])
def test_any_table_gives_the_analysts_model_and_the_command_scores_alike(convert):
    table = FRAME[FEATURES].astype({"town": "category"})
    ours = hpcopt.LogisticRegression(prepare=True, gap=1e-14).fit(convert(table), FRAME["label"])
    peer = analysts_pipeline(LogisticRegression(solver="newton-cholesky", tol=1e-12))
    peer.fit(with_date_parts(FRAME), FRAME["label"])
    scores = pickle.loads(pickle.dumps(ours)).decision_function(convert(NEW[NEW.columns[::-1]]))
    np.testing.assert_allclose(scores, peer.decision_function(with_date_parts(NEW)), atol=1e-5)
    assert {"age (blank)", "town=ulm", "message=köln"} <= set(ours.get_feature_names())

    ours.save("model.h5")
    NEW.to_csv("new.csv", index=False)
    lines = command("predict", "--decision-values", "new.csv", "model.h5").stdout
    printed = pd.read_csv(io.StringIO(lines), sep="\t", float_precision="round_trip")["yes"]
    loaded = hpcopt.load_model("model.h5").decision_function(convert(NEW))
    np.testing.assert_allclose([printed, loaded], [scores, scores], rtol=0, atol=1e-12)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    "name",
    [
        name
        for name in hpcopt.__all__
        if hasattr(getattr(hpcopt, name), "fit") and name != "MatrixFactorization"
    ],
)
def test_every_estimator_takes_strings_and_nulls_and_saves_its_columns(name):
    estimator = getattr(hpcopt, name)()
    estimator.set_params(**{"max_iter": 20} if name.startswith("MLP") else {})
    is_classifier = estimator.__sklearn_tags__().estimator_type == "classifier"
    y = FRAME["label"] if is_classifier else 1 + (FRAME["town"] == "Ulm")
    with pytest.warns(UserWarning, match="blank numbers are read as 0.*prepare=True"):
        estimator.fit(FRAME[["age", "town"]], y)
    estimator.save("model.h5")
    found, expected = hpcopt.load_model("model.h5").predict(NEW), estimator.predict(NEW)
    assert found.tolist() == pytest.approx(expected.tolist())


def test_a_reordered_frame_of_numbers_changes_nothing():
    x = FRAME[["age", "income"]].fillna(0) / [50, 1e4]
    estimator = hpcopt.LogisticRegression().fit(x, FRAME["label"])
    estimator.save("model.h5")
    model, expected = hpcopt.load_model("model.h5"), estimator.decision_function(x)
    for scorer in estimator, model:
        np.testing.assert_allclose(scorer.decision_function(x[["income", "age"]]), expected)
        with pytest.raises(ValueError, match="income"):
            scorer.decision_function(x[["age"]])
    np.testing.assert_allclose(model.decision_function(x.to_numpy()), expected)
    with pytest.warns(UserWarning, match="by position"):
        np.testing.assert_allclose(model.decision_function(x.add_prefix("x_")), expected)


def test_the_coefficient_table_of_a_frame_has_reference_levels():
    frame = FRAME[~FRAME["town"].str.startswith("hamlet")].dropna()
    ours = hpcopt.LinearRegression().fit(frame[["age", "town"]], frame["income"]).coef_table()
    peer = smf.ols("income ~ age + town", frame).fit()
    estimates = dict(zip(ours["term"], ours["estimate"], strict=True))
    assert estimates["town=ulm"] == pytest.approx(peer.params["town[T.Ulm]"], rel=1e-5)


def test_choices_by_column_are_parameters_that_can_be_cross_validated():
    prepare = {"ignore": ["when", "income"], "interact": "age:town", "ngrams": 2}
    estimator = hpcopt.LogisticRegression(prepare=prepare)
    assert cross_val_score(estimator, FRAME[FEATURES], FRAME["label"], cv=2).mean() > 0.65
    with pytest.raises(ValueError, match="cannot take txt"):
        estimator.set_params(prepare={"txt": "message"}).fit(FRAME[FEATURES], FRAME["label"])
