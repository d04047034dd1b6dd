"""Fast, provably right training of large models across MPI ranks.

The names in `__all__` are public. Everything else may change between releases.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hpcopt.estimators.factors import MatrixFactorization
    from hpcopt.estimators.linear import LinearSVC, LogisticRegression, Ridge
    from hpcopt.estimators.network import MLPClassifier, MLPRegressor
    from hpcopt.estimators.searching import LogisticRegressionCV
    from hpcopt.fitting.frame import fit_dataframe
    from hpcopt.fitting.function import minimize
    from hpcopt.models.files import load_model

__version__ = "0.1.0"
__all__ = [
    "LinearSVC",
    "LogisticRegression",
    "LogisticRegressionCV",
    "MLPClassifier",
    "MLPRegressor",
    "MatrixFactorization",
    "Ridge",
    "fit_dataframe",
    "load_model",
    "minimize",
]

# Imported on first use, so that a command can set up BLAS before NumPy loads it.
_HOMES = {
    **dict.fromkeys(["LinearSVC", "LogisticRegression", "Ridge"], "hpcopt.estimators.linear"),
    "LogisticRegressionCV": "hpcopt.estimators.searching",
    **dict.fromkeys(["MLPClassifier", "MLPRegressor"], "hpcopt.estimators.network"),
    "MatrixFactorization": "hpcopt.estimators.factors",
    "fit_dataframe": "hpcopt.fitting.frame",
    "load_model": "hpcopt.models.files",
    "minimize": "hpcopt.fitting.function",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'hpcopt' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
