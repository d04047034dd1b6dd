"""An estimator whose loss is a likelihood, or is smooth, can give a table of its coefficients."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from hpcopt.backends.interface import Dataset
from hpcopt.errors import InputError
from hpcopt.linear.coefficients import INTERCEPT, CoefficientTable, Estimates, Term
from hpcopt.linear.problem import LinearProblem
from hpcopt.linear.statistics.standard_errors import check_has_likelihood
from hpcopt.supervised.label_map import LabelMap

_MOST_UNASKED = 512  # features, up to which the errors cost little beside the fit


class CoefficientTableMixin:
    """This gives a linear estimator with the parameter `standard_errors` its `coef_table`."""

    def coef_table(self: Any, level: float = 0.95) -> CoefficientTable:
        """Return each coefficient's estimate, standard error, z, p and confidence interval.

        The table is a dictionary of columns. A column of X that those before it determine is
        marked as aliased, and the other estimates are those of the model without it.
        """
        check_is_fitted(self)
        if (model := self._with_errors) is None:
            raise InputError("this fit has no standard errors. Fit with standard_errors=True.")
        if self._encoding:
            return replace(model, labels=self._labels()).coef_table(level)
        width = self.n_features_in_
        names = getattr(self, "feature_names_in_", [f"x{column}" for column in range(width)])
        terms = [Term(column, str(name)) for column, name in enumerate(names)]
        places = model.ids.astype(int) - 1
        if model.standard_errors.shape[1] > places.size:
            terms, places = [Term(width, INTERCEPT), *terms], np.append(places, width)
        estimates = np.full((2, model.outputs, width + 1), np.nan)  # A column of zeros has none.
        estimates[:, :, places] = model.estimates
        outputs = [str(label) for label in getattr(self, "classes_", [""])][-model.outputs :]
        return CoefficientTable.of(terms, Estimates(*estimates), outputs, level)


def wants_errors(
    setting: bool | str, problem: LinearProblem, data: Dataset, label_map: LabelMap
) -> bool:
    """Return whether to find standard errors. "auto" does for a narrow, unpenalised model."""
    if setting not in ("auto", True, False):
        raise InputError(f"standard_errors must be 'auto', True or False, not {setting!r}.")
    if setting == "auto":
        is_plain = problem.penalty == 0 and not problem.is_nonsmooth and label_map.outputs == 1
        has_errors = problem.pointwise_loss.errors is not None
        return is_plain and has_errors and data.shape.features <= _MOST_UNASKED
    if setting:
        check_has_likelihood(problem)
        if label_map.outputs > 1 and not problem.classifies:
            raise InputError("standard errors are for one target at a time.")
    return bool(setting)
