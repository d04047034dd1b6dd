"""This module explains a parameter that an estimator has in scikit-learn and lacks here."""

from __future__ import annotations

import importlib
import inspect
from collections.abc import Collection, Iterable

_MODULES = "sklearn.linear_model", "sklearn.svm", "sklearn.neural_network"
_ALL_ROWS = "hpcopt trains on all rows at once, by L-BFGS, so leave it out"
# These say what to do instead. Some have left scikit-learn too, but old programs still pass them.
_ADVICE = {
    "multi_class": "Several classes get a softmax. For one against the rest, wrap the estimator in "
    "OneVsRestClassifier",
    "normalize": "Use standardize=True",
    "n_alphas": "Give the count as alphas",
    "store_cv_values": "Use store_cv_results",
    "max_fun": "Use max_iter",
    "early_stopping": "The command `hpcopt train` has --early-stopping",
}


def unknown_parameter(estimator: type, given: Iterable[str], known: Collection[str]) -> str | None:
    """Return the message for the first given parameter that only scikit-learn has, if any."""
    for name in (name for name in given if name not in known):
        module, theirs = _namesake(estimator)
        if name in theirs or (theirs and name in _ADVICE):
            usual = _ALL_ROWS if module == "sklearn.neural_network" else "Leave it out"
            return (
                f"{name!r} is a parameter of scikit-learn that hpcopt's {estimator.__name__} "
                f"lacks. {_ADVICE.get(name, usual)}."
            )
    return None


def _namesake(estimator: type) -> tuple[str, Collection[str]]:
    """Return the module and the parameters of the scikit-learn estimator of the same name."""
    for module in _MODULES:
        if found := getattr(importlib.import_module(module), estimator.__name__, None):
            return module, inspect.signature(found).parameters
    return "", ()
