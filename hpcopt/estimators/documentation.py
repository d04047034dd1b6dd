"""The estimators share most of their parameters, which are described here once.

`documented` writes them into each class's docstring, in NumPy's style.
"""

from __future__ import annotations

import inspect
import textwrap
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

C = TypeVar("C", bound=type)
_IGNORED = "any: Accepted, so that code written for scikit-learn runs, and ignored."

# Each entry is a type, a colon and a description.
PARAMETERS = {
    "C": "float: The weight of the summed loss against the penalty. A larger C fits more closely.",
    "alpha": "float: The weight of the penalty. A smaller alpha fits more closely.",
    "l1_ratio": "float: The L1 norm's share of the penalty, from 0 to 1. It makes weights zero.",
    "penalty": "{'elasticnet', 'l1', 'l2'} or None: 'l1' and 'l2' override the L1 ratio, and None "
    "leaves out the penalty.",
    "fit_intercept": "bool: Whether to add a constant to each score.",
    "intercept_scaling": "float: The value of the constant feature, where the intercept is "
    "penalised as in LIBLINEAR.",
    "class_weight": "dict or 'balanced': A factor on each class's loss. 'balanced' gives all "
    "classes the same total weight.",
    "positive": "bool: Whether to keep all weights at 0 or above.",
    "bounds": "(lower, upper): Bounds on the weights. Each is None, a number, or one for each "
    "feature.",
    "standardize": "bool: Whether to penalise as if each feature had a deviation of 1. The weights "
    "stay in the data's own units.",
    "standard_errors": "bool or 'auto': Whether to prepare `coef_table`. 'auto' does without a "
    "penalty, for up to 512 features.",
    "prepare": "bool or dict: Whether to treat each column of a DataFrame as its kind needs: to "
    "standardise numbers, fill blanks, and take text and dates apart. A dict, such as "
    "{'text': 'review'}, overrides the choices by column.",
    "cv": "int, splitter or iterable: The folds, as in scikit-learn. None means 5.",
    "scoring": "str or callable: The score to choose by, as in scikit-learn.",
    "solver": "str: 'auto', or the name of one of hpcopt's solvers. One of scikit-learn's names "
    "means 'auto'.",
    "gap": "float: Stop once the objective is proved to be within this share of its least value. "
    "None means 1e-6.",
    "tol": "float: Stop once the gradient's norm is this share of the first. Given alone, it "
    "replaces the default stop.",
    "max_iter": "int: Stop after this many iterations. None leaves the limit to the solver.",
    "warm_start": "bool: Whether a further `fit` starts from the last one's result.",
    "random_state": "int: The seed of any random choices. None means 0.",
    "verbose": "int: Above 0, print each iteration's objective.",
    "n_jobs": "int: The threads to use. None means all cores.",
    "comm": "mpi4py communicator: The processes to fit on. Each passes its own rows, and all get "
    "the same model.",
    "hidden_layer_sizes": "sequence of int: The units in each hidden layer.",
    "activation": "{'tanh', 'logistic'}: The function of the hidden units.",
    "line_search": "{'auto', 'wolfe', 'pels'}: How a step's length is found. 'auto' is Wolfe's.",
} | dict.fromkeys(["dual", "copy_X", "precompute", "selection", "gcv_mode"], _IGNORED)

ATTRIBUTES = {
    "classes_": "ndarray: The labels, in ascending order.",
    "coef_": "ndarray: The weight of each feature, in the shape that scikit-learn gives it.",
    "intercept_": "ndarray or float: The constant in each score.",
    "objective_": "float: The value of the minimised function at the fitted model.",
    "gap_bound_": "float or None: The proved bound on how far `objective_` lies above its least "
    "value, as a share of that. It is None without a proof.",
    "n_iter_": "int or ndarray: The iterations taken.",
    "n_features_in_": "int: The number of features.",
    "coefs_": "list of ndarray: Each layer's weights.",
    "intercepts_": "list of ndarray: Each layer's biases.",
    "loss_": "float: The value of the minimised function at the fitted model.",
}
LINEAR = "coef_", "intercept_", "objective_", "gap_bound_", "n_iter_", "n_features_in_"
NETWORK = "coefs_", "intercepts_", "loss_", "n_iter_", "n_features_in_"


def documented(*shared_attributes: str, **own: str) -> Callable[[C], C]:
    """Put an estimator's parameters and attributes before the examples in its docstring.

    `own` describes those that are its own. An attribute's name ends in an underscore.
    """

    def decorate(estimator: C) -> C:
        known = PARAMETERS | ATTRIBUTES | own
        _, *parameters = inspect.signature(estimator.__init__).parameters.values()  # type: ignore[misc]
        attributes = [*(name for name in own if name.endswith("_")), *shared_attributes]
        sections = [
            _section("Parameters", (_entry(p.name, known, p.default) for p in parameters)),
            _section("Attributes", (_entry(name, known) for name in attributes)),
        ]
        summary, heading, examples = inspect.cleandoc(estimator.__doc__ or "").partition("Examples")
        estimator.__doc__ = "".join([summary, *sections, heading, examples])
        return estimator

    return decorate


def _section(title: str, entries: Iterable[str]) -> str:
    return f"{title}\n{'-' * len(title)}\n{''.join(entries)}\n"


def _entry(name: str, known: dict[str, str], *default: Any) -> str:
    kind, _, text = known[name].partition(": ")
    kind += "".join(f", default={value!r}" for value in default)
    return f"{name} : {kind}\n{textwrap.indent(textwrap.fill(text, 84), '    ')}\n"
