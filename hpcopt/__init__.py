"""hpcopt trains large models across MPI ranks, fast and provably right.

The names in `__all__` are public. Everything else may change between releases.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from hpcopt import compatibility
from hpcopt.version import __version__ as __version__

if TYPE_CHECKING:
    from hpcopt.estimators.cross_validation import LogisticRegressionCV
    from hpcopt.estimators.factors import MatrixFactorization
    from hpcopt.estimators.glm import (
        GammaRegressor,
        GeneralizedLinearRegressor,
        PoissonRegressor,
        TweedieRegressor,
    )
    from hpcopt.estimators.linear import LinearSVC, LogisticRegression, Ridge
    from hpcopt.estimators.network import MLPClassifier, MLPRegressor
    from hpcopt.estimators.regression import ElasticNet, Lasso, LinearRegression, LinearSVR
    from hpcopt.estimators.regression_cv import ElasticNetCV, RidgeCV
    from hpcopt.estimators.spark import factorize_dataframe, fit_dataframe
    from hpcopt.linear.losses.custom import register_loss
    from hpcopt.model_files import load_model
    from hpcopt.optimize.minimize import minimize

__all__ = [
    "ElasticNet",
    "ElasticNetCV",
    "GammaRegressor",
    "GeneralizedLinearRegressor",
    "Lasso",
    "LinearRegression",
    "LinearSVC",
    "LinearSVR",
    "LogisticRegression",
    "LogisticRegressionCV",
    "MLPClassifier",
    "MLPRegressor",
    "MatrixFactorization",
    "PoissonRegressor",
    "Ridge",
    "RidgeCV",
    "TweedieRegressor",
    "factorize_dataframe",
    "fit_dataframe",
    "load_model",
    "minimize",
    "register_loss",
]

# Imported on first use, so that a command can set up BLAS before NumPy loads it.
_HOMES = {
    "LinearSVC": "hpcopt.estimators.linear",
    "LogisticRegression": "hpcopt.estimators.linear",
    "Ridge": "hpcopt.estimators.linear",
    "LogisticRegressionCV": "hpcopt.estimators.cross_validation",
    "GammaRegressor": "hpcopt.estimators.glm",
    "GeneralizedLinearRegressor": "hpcopt.estimators.glm",
    "PoissonRegressor": "hpcopt.estimators.glm",
    "TweedieRegressor": "hpcopt.estimators.glm",
    "ElasticNet": "hpcopt.estimators.regression",
    "Lasso": "hpcopt.estimators.regression",
    "LinearRegression": "hpcopt.estimators.regression",
    "LinearSVR": "hpcopt.estimators.regression",
    "ElasticNetCV": "hpcopt.estimators.regression_cv",
    "RidgeCV": "hpcopt.estimators.regression_cv",
    "MLPClassifier": "hpcopt.estimators.network",
    "MLPRegressor": "hpcopt.estimators.network",
    "MatrixFactorization": "hpcopt.estimators.factors",
    "factorize_dataframe": "hpcopt.estimators.spark",
    "fit_dataframe": "hpcopt.estimators.spark",
    "load_model": "hpcopt.model_files",
    "register_loss": "hpcopt.linear.losses.custom",
    "minimize": "hpcopt.optimize.minimize",
    # These need PySpark, so they are not in `__all__`, where they would break `import *`.
    "SparkClassifier": "hpcopt.estimators.spark_ml.estimators",
    "SparkRegressor": "hpcopt.estimators.spark_ml.estimators",
    "SparkModel": "hpcopt.estimators.spark_ml.models",
}

compatibility.install()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'hpcopt' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
