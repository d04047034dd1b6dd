"""A table of every kind of column, and the scikit-learn pipeline that an analyst would write."""

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.compose import make_column_transformer
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.impute import MissingIndicator, SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

WORDS = np.array(["free", "Prize", "call", "now", "lunch", "Köln", "at_home", "see", "42", "a"])
FEATURES = ["id", "age", "income", "town", "when", "message"]


def mixed_table(rows=300, seed=0):
    rng = np.random.default_rng(seed)
    words = rng.integers(len(WORDS), size=(rows, 6))
    frame = pd.DataFrame(
        {
            "id": [f"u{seed}-{k}" for k in range(rows)],
            "age": np.where(rng.random(rows) < 0.2, np.nan, rng.integers(0, 80, rows)),
            "income": rng.lognormal(10, 0.5, rows).round(2),
            "town": rng.choice(["Bonn", "Ulm", "Jena"], rows),
            "when": pd.Timestamp("2023-11-20") + pd.to_timedelta(rng.integers(9e6, size=rows), "s"),
            "message": [", ".join(row) + "!" for row in WORDS[words]],
        }
    )
    frame.loc[[5, 9, 17], "town"] = [f"hamlet {seed}{k}" for k in range(3)]
    scores = frame["age"].fillna(70) / 20 - 3 + (words < 2).sum(axis=1) - (frame["town"] == "Ulm")
    return frame.assign(label=np.where(rng.random(rows) < expit(scores), "yes", "no"))


def with_date_parts(frame):
    when = frame["when"].dt
    days = (frame["when"] - pd.Timestamp(0)) / pd.Timedelta(days=1)
    return frame.assign(trend=days, month=when.month, weekday=when.weekday, hour=when.hour)


def analysts_pipeline(estimator):
    """It takes `with_date_parts` of the table."""
    columns = make_column_transformer(
        (make_pipeline(SimpleImputer(), StandardScaler()), ["age", "income", "trend"]),
        (MissingIndicator(), ["age"]),
        (
            OneHotEncoder(min_frequency=2, handle_unknown="ignore"),
            ["town", "month", "weekday", "hour"],
        ),
        (TfidfVectorizer(), "message"),
    )
    return make_pipeline(columns, estimator)
