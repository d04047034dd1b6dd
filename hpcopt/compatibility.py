"""This module keeps pickles from earlier releases loading, although their classes have moved.

A pickle names each class by its module. When Python looks for one of the old modules, it gets a
stand-in that holds the classes from their present homes. Nothing is imported until then.
"""

from __future__ import annotations

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

# For each old module: its present home, and the names in it that a pickle may hold.
_MOVED = {
    "hpcopt.data.columns": ("hpcopt.matrices.column_index", ["ColumnIndex"]),
    "hpcopt.data.ratings.pairs": ("hpcopt.io.ratings.pairs", ["Ids"]),
    "hpcopt.data.tables.encoding": ("hpcopt.io.tables.encoding", ["Encoding"]),
    "hpcopt.estimators.searching": ("hpcopt.estimators.cross_validation", ["LogisticRegressionCV"]),
    "hpcopt.fitting.frame": ("hpcopt.estimators.spark", ["fit_dataframe"]),
    "hpcopt.fitting.function": ("hpcopt.optimize.minimize", ["minimize"]),
    "hpcopt.models.factors": ("hpcopt.factors.model", ["FactorModel"]),
    "hpcopt.models.files": ("hpcopt.model_files", ["load_model"]),
    "hpcopt.models.linear": ("hpcopt.linear.model", ["LinearModel"]),
    "hpcopt.models.network": ("hpcopt.networks.model", ["NetworkModel"]),
    "hpcopt.objectives.factorisation": ("hpcopt.factors.problem", ["Factorisation"]),
}


class _OldModules:
    """This finder and loader gives the import system a stand-in for each old module."""

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        is_package = any(old.startswith(f"{name}.") for old in _MOVED)
        if is_package or name in _MOVED:
            return ModuleSpec(name, self, is_package=is_package)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        """Leave it to Python to make an empty module."""

    def exec_module(self, module: ModuleType) -> None:
        home, names = _MOVED.get(module.__name__, ("", []))
        for name in names:
            setattr(module, name, getattr(importlib.import_module(home), name))


def install() -> None:
    """Add the finder behind Python's own, so that it is asked only for what does not exist."""
    sys.meta_path.append(_OldModules())
