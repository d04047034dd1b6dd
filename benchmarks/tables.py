"""From a raw table of mixed columns to a model, beside pandas and a scikit-learn pipeline.

hpcopt is timed as a whole command. The pipeline is timed in a process that has done its imports.
`--csv FILE --label NAME` compares the held-out quality on a table of your own.
"""

import json
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy.special import expit
from sklearn import metrics
from sklearn.compose import make_column_transformer
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from benchmarks.common import hpcopt, median_seconds, parse_options, report, run
from hpcopt.estimators.tables import learned_matrix
from hpcopt.parallel.communicator import Communicator
from hpcopt.parallel.threads import start_workers

ROWS, HELD_OUT, VOCABULARY = 1_000_000, 0.2, 30_000


def mixed_table(rows):
    """Six numbers of which two have blanks, four categories, and a text of 4 to 20 words."""
    rng = np.random.default_rng(0)
    numbers = rng.normal(size=(rows, 6))
    scores = numbers @ rng.normal(0, 0.4, 6)
    frame = pd.DataFrame((50 + numbers * 10.0 ** np.arange(6)).round(2)).add_prefix("x")
    frame[["x0", "x1"]] = frame[["x0", "x1"]].mask(rng.random((rows, 2)) < 0.1)
    for levels in 3, 20, 300, 5000:
        level = (levels * rng.random(rows) ** 2).astype(int)
        scores += rng.normal(0, 0.4, levels)[level]
        frame[f"c{levels}"] = np.char.add("v", level.astype(str))
    ends = np.append(0, np.cumsum(rng.integers(4, 21, rows)))
    words = (VOCABULARY ** rng.random(ends[-1])).astype(int) - 1
    scores += np.add.reduceat(rng.normal(0, 0.3, VOCABULARY)[words], ends[:-1])
    spelled = pa.array([f"word{k}" for k in range(VOCABULARY)]).take(words)
    frame["text"] = pa.compute.binary_join(pa.ListArray.from_arrays(ends, spelled), " ")
    return frame.assign(label=1 * (rng.random(rows) < expit(scores - scores.mean())))


def fit_pipeline(path, label, is_regression):
    frame = pd.read_csv(path)
    y, numbers = frame.pop(label), frame.select_dtypes("number").columns
    others = frame.columns.difference(numbers)
    texts = [name for name in others if frame[name][:1000].astype(str).str.count(" ").mean() >= 3]
    columns = make_column_transformer(
        (make_pipeline(SimpleImputer(add_indicator=True), StandardScaler()), numbers),
        (OneHotEncoder(handle_unknown="ignore"), others.difference(texts)),
        *((TfidfVectorizer(), name) for name in texts),
    )
    estimator = Ridge() if is_regression else LogisticRegression(max_iter=1000)
    return make_pipeline(columns, estimator).fit(frame, y)


def race(name, frame, label, options):
    frame = frame.sample(frac=1, random_state=0)
    cut = round(len(frame) / (1 + HELD_OUT))
    with tempfile.TemporaryDirectory() as folder:
        train, test, model, summary = (Path(folder, n) for n in ("train", "test", "m.h5", "json"))
        frame[:cut].to_csv(train, index=False)
        frame[cut:].to_csv(test, index=False)
        given = "train", "--prepare", "--label", label, "--threads", options.cores
        run(hpcopt(*given, "--test", test, "--json", summary, train, model))
        ours = median_seconds(lambda: run(hpcopt(*given, train, model)), options.repeats)
        found, held = json.loads(summary.read_text())["test"], pd.read_csv(test)
        start = time.perf_counter()
        peer = fit_pipeline(train, label, is_regression="rmse" in found)
        theirs = time.perf_counter() - start
    if "rmse" in found:
        metric, quality = "rmse", metrics.root_mean_squared_error(held[label], peer.predict(held))
    elif len(peer.classes_) == 2:
        metric, quality = "auroc", metrics.roc_auc_score(held[label], peer.decision_function(held))
    else:
        metric, quality = "accuracy", peer.score(held, held[label])
    times = f"{ours:.2f}", f"{theirs:.2f}", f"{theirs / ours:.1f}"
    return [name, *times, f"{metric} {found[metric]:.4f}", f"{quality:.4f}"]


def race_words(texts, options):
    def ours():
        with start_workers(Communicator(), options.cores) as workers:
            return learned_matrix(texts.to_frame(), None, {"text": texts.name}, workers)[0]

    strings, matrices = texts.tolist(), [ours()]
    seconds = median_seconds(ours, options.repeats)
    theirs = median_seconds(lambda: matrices.append(TfidfVectorizer().fit_transform(strings)), 1)
    assert np.isclose(matrices[0].sum(), matrices[1].sum())
    return [
        "tf-idf of its text alone",
        f"{seconds:.2f}",
        f"{theirs:.2f}",
        f"{theirs / seconds:.1f}",
        "",
        "",
    ]


def add_options(parser):
    parser.add_argument("--csv", nargs="+", default=[], help="tables to use, each with a header")
    parser.add_argument("--label", default="label", help="their label's column")


if __name__ == "__main__":
    options = parse_options(__doc__, add_options)
    rows = [
        race(Path(path).stem, pd.read_csv(path), options.label, options) for path in options.csv
    ]
    if not rows:
        frame = mixed_table(round(ROWS * (1 + HELD_OUT) * options.scale))
        rows = [race("Mixed columns", frame, "label", options), race_words(frame["text"], options)]
    header = ["Table", "hpcopt, s", "Pipeline, s", "Lead", "hpcopt's quality", "The pipeline's"]
    report("tables", header, rows)
