"""From a raw table to a good model, and that model's scores wherever it is used."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from mixed import FEATURES, analysts_pipeline, mixed_table, with_date_parts
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import LogisticRegression, PoissonRegressor, Ridge
from support import command, refusal, train

import hpcopt

FRAME, NEW = mixed_table(), mixed_table(100, seed=1)
EXACT = "--gap", 1e-14
pytestmark = pytest.mark.filterwarnings("ignore:X. categories unseen")


def scores_of(path):
    lines = command("predict", "--decision-values", path, "model.h5").stdout
    return pd.read_csv(io.StringIO(lines), sep="\t", float_precision="round_trip").iloc[:, 1]


def exact_logistic():
    return LogisticRegression(solver="newton-cholesky", tol=1e-12)


@pytest.mark.parametrize(("ranks", "through_a_store"), [(1, False), (3, False), (2, True)])
def test_prepare_gives_the_analysts_model(ranks, through_a_store):
    FRAME.to_csv("t.csv", index=False, na_rep="NA")
    NEW[FEATURES[::-1]].to_parquet("new.parquet")
    if through_a_store:
        command("convert", "--prepare", "t.csv", "t.h5", ranks=3)
    summary = train("--prepare", *EXACT, "t.h5" if through_a_store else "t.csv", ranks=ranks)
    peer = analysts_pipeline(exact_logistic()).fit(with_date_parts(FRAME), FRAME["label"])
    scores = scores_of("new.parquet")
    np.testing.assert_allclose(scores, peer.decision_function(with_date_parts(NEW)), atol=1e-5)
    in_python = hpcopt.load_model("model.h5").decision_function(NEW)
    np.testing.assert_allclose(in_python, scores, rtol=0, atol=1e-12)
    said = summary["columns"]
    assert "identifier" in said["id"] and "imputed" in said["age"] and "3 rare" in said["town"]
    assert "tf-idf" in said["message"] and "weekday, hour" in said["when"]


def test_a_quantity_gets_the_squared_loss_and_each_choice_can_be_overridden():
    prices = FRAME.assign(label=(FRAME["income"] / 100 + FRAME["age"].fillna(9)).round())
    prices.to_csv("t.csv", index=False)
    assert train("--prepare", *EXACT, "t.csv")["loss"] == "squared"
    peer = analysts_pipeline(Ridge(0.5, tol=1e-12)).fit(with_date_parts(prices), prices["label"])
    found = hpcopt.load_model("model.h5").predict(NEW)
    np.testing.assert_allclose(found, peer.predict(with_date_parts(NEW)), rtol=1e-5)

    choices = "--categorical", "id", "--as-is", "age", "--ignore", "when", "--min-count", 1
    said = train("--prepare", "--no-intercept", *choices, "--holdout", 0.2, "t.csv")["columns"]
    assert (said["age"], said["when"]) == ("a number, as it is", "left out")
    assert "categories" in said["id"] and "rare" not in said["id"]
    assert hpcopt.load_model("model.h5").intercepts[0] == 0


def test_an_exposure_is_not_standardised():
    rng = np.random.default_rng(0)
    x, years = rng.normal(5, 2, 200), rng.uniform(1, 9, 200)
    frame = pd.DataFrame({"x": x, "years": years, "label": rng.poisson(years * np.exp(x / 5))})
    frame.to_csv("t.csv", index=False)
    train("--prepare", "--loss", "poisson", "--exposure", "years", "--lambda", 0, "t.csv")
    peer = PoissonRegressor(alpha=0, tol=1e-12).fit(x[:, None], frame["label"] / years, years)
    found = hpcopt.load_model("model.h5").predict(frame)
    np.testing.assert_allclose(found, years * peer.predict(x[:, None]), rtol=1e-6)


@pytest.mark.parametrize("hashing", [[], ["--hash-bits", 24]], ids=["vocabulary", "hashed"])
def test_text_gives_the_model_of_scikit_learns_tf_idf(hashing):
    FRAME[["message", "label"]].to_csv("t.csv", index=False)
    NEW[["message"]].to_csv("new.csv", index=False)
    train("--text", "message", "--ngrams", 2, "--intercept", *EXACT, *hashing, "t.csv", ranks=2)
    words = TfidfVectorizer(ngram_range=(1, 2))
    peer = exact_logistic().fit(words.fit_transform(FRAME["message"]), FRAME["label"])
    expected = peer.decision_function(words.transform(NEW["message"]))
    np.testing.assert_allclose(scores_of("new.csv"), expected, atol=1e-5)
    assert ("word" if hashing else "message=free") in command("inspect", "model.h5").stdout


def test_without_it_each_trap_gets_one_warning():
    FRAME.assign(label=np.arange(300) // 10 * 1000).to_csv("t.csv", index=False)
    said = command("train", "--max-iter", 1, "--ignore", "when,message", "t.csv", ranks=2).stderr
    share = f"{100 * FRAME['age'].isna().mean():.3g}% of 'age'"
    for trap in share, "'id' differs in nearly every row", "looks like a quantity":
        (line,) = (line for line in said.splitlines() if trap in line)
        assert "--prepare" in line


def test_unseen_categories_and_respelled_labels_are_reported():
    FRAME[["town", "label"]].to_csv("t.csv", index=False)
    NEW[["town"]].assign(label=" " + NEW["label"].str.upper() + ".").to_csv("new.csv", index=False)
    NEW[["town", "label"]].to_csv("clean.csv", index=False)
    clean = train("--test", "clean.csv", "t.csv")["test"]
    for name, arguments in (
        ("train", ["--test", "new.csv", "t.csv", "model.h5"]),
        ("predict", ["new.csv", "model.h5"]),
    ):
        done = command(name, *arguments, ranks=2)
        assert "3% of 'town'" in done.stderr and "'YES.' is taken for 'yes'" in done.stderr
        assert f"{clean['correct']}/100" in (done.stdout + done.stderr).replace(" of ", "/")


def test_kept_columns_come_through_to_csv_and_parquet_as_text_stays_text():
    FRAME.to_csv("t.csv", index=False)
    train("--prepare", "t.csv")
    new = NEW.assign(id=["=1+1", "007", *NEW["id"][2:]], big=2**62 + np.arange(100))
    new.to_parquet("new.parquet", row_group_size=10)
    model = hpcopt.load_model("model.h5")
    expected = new[["id", "big"]].assign(prediction=model.predict(new))
    expected[["probability_no", "probability_yes"]] = model.predict_proba(new)
    for ranks in 3, 1:  # The second run replaces the first one's outputs.
        for name in "out.parquet", "out.csv":
            given = "--keep", "id,big", "--probabilities", "new.parquet", "model.h5", name
            command("predict", *given, ranks=ranks)
        pd.testing.assert_frame_equal(pd.read_parquet("out.parquet"), expected, check_dtype=False)
        inert = expected.replace("=1+1", "'=1+1")
        pd.testing.assert_frame_equal(pd.read_csv("out.csv"), inert, check_dtype=False)
    assert "holds data" in refusal("predict", "--keep", "id", "new.parquet", "model.h5", "t.csv")
    command("predict", "new.parquet", "model.h5", "plain.csv")
    assert Path("plain.csv").read_text().split() == expected["prediction"].tolist()
