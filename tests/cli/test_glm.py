"""Counts, rates and amounts from a table to a coefficient table, against statsmodels."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.optimize import minimize
from statsmodels.genmod import families
from support import command, refusal, train

import hpcopt

LOG = families.links.Log()
FAMILIES = {
    "poisson": ("claims", families.Poisson()),
    "gamma": ("cost", families.Gamma(LOG)),
    "tweedie": ("paid", families.Tweedie(LOG, 1.3)),
    "squared": ("cost", families.Gaussian()),
    "logistic": ("claimed", families.Binomial()),
}
FEATURES = ["age", "value", "region", "cover"]
FORMULA = "age + value + region + cover"
UNPENALISED = "--lambda", 0, "--intercept", "--standard-errors"


def policies(rows=400):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "age": rng.integers(18, 90, rows),
            "value": rng.lognormal(9.5, 0.7, rows),
            "region": rng.choice(["south", "east", "north"], rows),
            "cover": rng.choice(["part", "full"], rows),
            "years": rng.uniform(0.1, 3, rows),
            "copies": rng.integers(1, 4, rows),
        }
    )
    rate = np.exp(1 - 0.02 * frame["age"] + 0.5 * (frame["region"] == "north"))
    claims, cost = rng.poisson(rate * frame["years"]), rng.gamma(2, 500 * rate)
    return frame.assign(claims=claims, cost=cost, paid=claims * cost, claimed=1 * (claims > 0))


def saved(frame, *columns):
    frame[[*FEATURES, *columns]].to_csv("policies.csv", index=False)
    return "--label", columns[0], "policies.csv"


def in_our_order(series):
    names = "region[T.north]", "region[T.south]", "cover[T.part]"
    return series[["Intercept", "age", "value", *names]].to_numpy()


@pytest.mark.parametrize("loss", FAMILIES)
def test_the_table_and_the_deviance_are_those_of_statsmodels(loss):
    frame, (label, family) = policies(), FAMILIES[loss]
    role = "exposure" if family.link is LOG or loss == "poisson" else "offset"
    extra = ["--tweedie-power", 1.3] if loss == "tweedie" else []
    given = "--loss", loss, *extra, f"--{role}", "years", "--weight", "copies", *UNPENALISED
    summary = train(*given, *saved(frame, label, "years", "copies"), ranks=1 + (loss == "gamma"))
    theirs = smf.glm(
        f"{label} ~ {FORMULA}",
        frame,
        family=family,
        freq_weights=frame["copies"],
        **{role: frame["years"]},
    ).fit(tol=1e-13)

    table = pd.DataFrame(hpcopt.load_model("model.h5").coef_table())
    references = table["note"] == "reference level"
    assert table["term"][references].tolist() == ["region=east", "cover=full"]
    lower, upper = (theirs.conf_int()[side] for side in (0, 1))
    expected = theirs.params, theirs.bse, theirs.tvalues, theirs.pvalues, lower, upper
    for name, column in zip(table.columns[1:7], expected, strict=True):
        np.testing.assert_allclose(
            table[name][~references], in_our_order(column), 1e-5, err_msg=name
        )
    if loss != "logistic":
        assert summary["train_deviance"] == pytest.approx(theirs.deviance, rel=1e-9)
        assert summary["null_deviance"] == pytest.approx(theirs.null_deviance, rel=1e-6)
        command("predict", "policies.csv", "model.h5", "means.txt")
        np.testing.assert_allclose(np.loadtxt("means.txt"), theirs.fittedvalues, rtol=1e-5)


def test_hubers_errors_are_the_sandwich():
    frame = policies()
    x, y = frame[["age", "years"]].to_numpy(), frame["cost"].to_numpy()
    model = hpcopt.GeneralizedLinearRegressor("huber", loss_parameter=300, alpha=0).fit(x, y)
    design, table = np.column_stack([np.ones(len(y)), x]), model.coef_table()
    residuals = y - model.predict(x)
    scores = design * residuals.clip(-300, 300)[:, None]
    assert abs(scores.sum(axis=0) / abs(scores).sum(axis=0)).max() < 1e-7
    inside = design[abs(residuals) < 300]
    bread = np.linalg.inv(inside.T @ inside)
    expected = (bread @ scores.T @ scores @ bread).diagonal() ** 0.5
    np.testing.assert_allclose(table["standard_error"], expected, rtol=1e-6)


def test_inspect_writes_the_table_names_aliases_and_ranks_by_effect():
    frame = policies()
    frame["=months"], frame["tiny"] = 12 * frame["age"], frame["years"] / 1e6
    train("--loss", "gamma", *UNPENALISED, *saved(frame, "cost", "=months", "tiny"))
    for _ in range(2):  # Its own table is no data that needs protecting.
        shown = command("inspect", "--coefficients", "table.csv", "model.h5").stdout
    table = pd.read_csv("table.csv").set_index("term")
    assert table["note"]["'=months"] == "aliased" and "aliased" in shown
    theirs = smf.glm(f"cost ~ {FORMULA} + years", frame, family=families.Gamma(LOG)).fit(tol=1e-13)
    assert table["estimate"]["age"] == pytest.approx(theirs.params["age"], rel=1e-5)
    assert table["standard_error"]["tiny"] == pytest.approx(1e6 * theirs.bse["years"], rel=1e-5)
    assert "holds data" in refusal("inspect", "--coefficients", "policies.csv", "model.h5")

    train("--loss", "gamma", "--lambda", 0, "--intercept", *saved(frame, "cost", "tiny"))
    command("inspect", "--json", "facts.json", "model.h5")
    first, *others = json.loads(Path("facts.json").read_text())["largest_weights"]
    assert first["feature"] == "age" and max(abs(entry["weight"]) for entry in others) > 1e3
    assert first["effect"] == pytest.approx(first["weight"] * frame["age"].std(ddof=0))
    assert "--standard-errors" in refusal("inspect", "--coefficients", "table.csv", "model.h5")


def test_the_search_chooses_by_the_held_out_deviance_with_an_exposure():
    given = "--loss", "poisson", "--exposure", "years", "--intercept", "--standardize"
    search = "--l1-ratio", 0.5, "--search-values", "1e-6,0.1", "--holdout", 0.2
    summary = train(*given, *search, *saved(policies(), "claims", "years"), ranks=2)
    validation = summary["cross_validation"]
    nothing, fitted = (line["deviance"] for line in validation["path"])
    assert validation["metric"] == "deviance" and fitted < 0.9 * nothing
    assert summary["gap_bound"] <= 1e-6 and summary["test"]["deviance"] < nothing


def test_a_row_outside_the_domain_is_named_in_training_and_in_prediction():
    frame, given = policies(), ("--loss", "poisson", "--exposure", "years")
    train(*given, *saved(frame, "claims", "years"))
    frame.loc[300, "years"] = 0
    data = saved(frame, "claims", "years")
    assert "policies.csv, row 301: the exposure is 0" in refusal("train", *given, *data, ranks=2)
    message = refusal("predict", data[-1], "model.h5", "out", ranks=3)
    assert "policies.csv, row 301: the exposure" in message
    model = hpcopt.load_model("model.h5")
    with pytest.raises(ValueError, match=r"X\[1\]: the exposure is 0"):
        model.predict(np.outer([1, 0], np.ones(model.features)))
    assert "row 2: the target is 0" in refusal(
        "train", "--loss", "gamma", *saved(frame.assign(cost=np.arange(1, -399, -1)), "cost")
    )


def test_a_loss_from_the_users_own_file_is_proved_and_predicts_without_that_file():
    Path("mine.py").write_text(
        "import hpcopt, numpy as np\n"
        "hpcopt.register_loss(\n"
        "    'soft',\n"
        "    lambda margin, target: np.sqrt(1 + (margin - target) ** 2) - 1,\n"
        "    lambda slope, target: slope * target + 1 - np.sqrt(1 - slope**2),\n"
        ")\n"
    )
    frame = policies()[["age", "copies", "years", "claims"]]
    frame.to_csv("own.csv", index=False)
    given = "--loss", "mine.py:soft", "--label", "claims", "--offset", "years", "--standard-errors"
    summary = train(*given, "own.csv", ranks=2)
    x, residuals = frame[["age", "copies"]].to_numpy(), frame["claims"] - frame["years"]
    best = minimize(lambda w: w @ w / 2 + (np.hypot(1, x @ w - residuals) - 1).sum(), [0, 0])
    assert summary["objective"] == pytest.approx(best.fun, rel=1e-6)
    assert summary["gap_bound"] <= 1e-6 and len(summary["coefficients"]) == 2
    Path("mine.py").unlink()
    predicted = command("predict", "own.csv", "model.h5").stdout.split()[: len(frame)]
    np.testing.assert_allclose(np.array(predicted, float), x @ best.x + frame["years"], atol=0.02)


@pytest.mark.parametrize(
    ("value", "conjugate", "cause"),
    [
        (lambda m, y: (m - y) ** 2, lambda s, y: s * (y + s / 2), "the value implies"),
        (lambda m, y: np.log1p((m - y) ** 2), lambda s, y: s * y, "not convex"),
    ],
)
def test_a_loss_that_would_make_the_proof_false_is_refused(value, conjugate, cause):
    with pytest.raises(ValueError, match=cause):
        hpcopt.register_loss("wrong", value, conjugate)
