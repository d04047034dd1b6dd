"""This module lists a linear model's weights by name, for `train` and `inspect`."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from hpcopt.io.labels import spell
from hpcopt.io.tables.encoding import Encoding
from hpcopt.linear.model import LinearModel


def feature_name(encoding: Encoding | None, feature: int) -> str:
    return encoding.name_of(int(feature)) if encoding else f"feature {feature}"


def listed(
    model: LinearModel, most: int | None = None, by_size: bool = True
) -> list[dict[str, Any]]:
    """Return an entry for each weight, largest first or else in the features' order.

    In the features' order, intercepts that have standard errors are listed too.
    """
    table, errors = model.weights, model.standard_errors
    if not by_size and errors is not None:
        table = np.column_stack([table, model.intercepts])[:, : errors.shape[1]]
    order = np.argsort(-abs(table), axis=None, kind="stable") if by_size else np.arange(table.size)
    entries = []
    for output, place in zip(*np.unravel_index(order[:most], table.shape), strict=True):
        is_feature = place < model.ids.size
        name = feature_name(model.encoding, model.ids[place]) if is_feature else "intercept"
        entries.append({"feature": name, "weight": float(table[output, place])})
        if len(table) > 1:
            entries[-1]["class"] = spell(model.labels[output]) if model.labels else int(output)
        if errors is not None:  # JSON has no infinity.
            error = float(errors[output, place])
            entries[-1]["standard_error"] = error if math.isfinite(error) else None
    return entries


def as_line(entry: dict[str, Any]) -> str:
    """Return one entry of `listed` as a line for a person."""
    line = f"{entry['weight']:+12.6g}"
    if "standard_error" in entry:
        error = math.inf if entry["standard_error"] is None else entry["standard_error"]
        line += f" +- {error:<9.3g}"
    line += f"  {entry['feature']}"
    return f"{line}, for {entry['class']}" if "class" in entry else line
