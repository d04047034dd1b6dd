"""Record pickles of a release's estimators and models, for tests/released to load in later code.

python tests/pickling.py tests/released/0.2

The folder must hold the models that releasing.py wrote.
"""

import json
import os
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np

import hpcopt

_GRID = np.arange(120.0).reshape(30, 4)
X = np.sin(_GRID**2)
CLASSES = np.array(["low", "middle", "high"])[np.digitize(X[:, 0] + X[:, 1], [-0.5, 0.5])]
AMOUNTS = X @ [1.0, -2.0, 0.5, 0.0] + np.cos(_GRID[:, 0])
PAIRS = np.array([[f"u{k % 7}", k % 5] for k in range(30)], object)

# Each estimator's parameters, and what it is fitted to.
ESTIMATORS = {
    "LogisticRegression": ({"C": 3.0, "warm_start": True}, X, CLASSES),
    "LogisticRegressionCV": ({"Cs": 3, "cv": 2, "refit": False}, X, CLASSES),
    "LinearSVC": ({}, X, CLASSES == "low"),
    "Ridge": ({"alpha": 0.5, "warm_start": True}, X, AMOUNTS),
    "Lasso": ({"alpha": 0.1, "warm_start": True}, X, AMOUNTS),
    "ElasticNetCV": ({"alphas": 3, "cv": 2}, X, AMOUNTS),
    "RidgeCV": ({}, X, AMOUNTS),
    "LinearRegression": ({}, X, AMOUNTS),
    "LinearSVR": ({}, X, AMOUNTS),
    "PoissonRegressor": ({"alpha": 0.0}, X, np.exp(AMOUNTS / 2)),
    "TweedieRegressor": ({"power": 1.5}, X, np.exp(AMOUNTS / 2)),
    "MLPClassifier": ({"hidden_layer_sizes": 3, "max_iter": 20, "warm_start": True}, X, CLASSES),
    "MLPRegressor": ({"hidden_layer_sizes": 3, "max_iter": 20}, X, AMOUNTS),
    "MatrixFactorization": ({"factors": 2, "biases": True, "warm_start": True}, PAIRS, AMOUNTS),
}
MODELS = {"linear": X, "encoded": X, "network": X, "factors": PAIRS}


def outputs(fitted, rows):
    """Everything that an estimator or a model says about these rows, as plain lists."""
    methods = "predict", "decision_function", "predict_proba"
    found = {
        name: getattr(fitted, name)(rows).tolist() for name in methods if hasattr(fitted, name)
    }
    if hasattr(fitted, "recommend"):
        found["recommend"] = [item for item, _ in fitted.recommend("u1", top=3)]
    return found


def record():
    cases = {name: (hpcopt.load_model(f"{name}.model.h5"), rows) for name, rows in MODELS.items()}
    for name, (parameters, rows, targets) in ESTIMATORS.items():
        cases[name] = getattr(hpcopt, name)(**parameters).fit(rows, targets), rows
    # Predicting first fills the objects' caches, which users' pickles hold too.
    found = {name: outputs(fitted, rows) for name, (fitted, rows) in cases.items()}
    os.mkdir("pickles")
    for name, (fitted, _) in cases.items():
        Path("pickles", f"{name}.pickle").write_bytes(pickle.dumps(fitted, 4))
    Path("pickles", "outputs.json").write_text(json.dumps(found) + "\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    os.chdir(sys.argv[1])
    record()
