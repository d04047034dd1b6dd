"""This module lists a linear model's weights by name, for `train` and `inspect`."""

from __future__ import annotations

import csv
import io
import math
import os
from contextlib import suppress
from typing import Any

import numpy as np

from hpcopt.io.labels import spell
from hpcopt.io.output import replacing
from hpcopt.io.tables.encoding import Encoding
from hpcopt.linear.coefficients import CoefficientTable
from hpcopt.linear.model import LinearModel
from hpcopt.wording import spreadsheet_cell

_MOST_PRINTED = 50  # lines of a coefficient table


def feature_name(encoding: Encoding | None, feature: int) -> str:
    return encoding.name_of(int(feature)) if encoding else f"feature {feature}"


def largest(model: LinearModel, most: int) -> list[dict[str, Any]]:
    """Return an entry for each of the weights that move the score most.

    A weight's effect is its product with its feature's deviation. If the model does not know the
    deviations, the weights' own sizes rank them.
    """
    effects = model.weights * (1.0 if model.deviations is None else model.deviations)
    order = np.argsort(-abs(effects), axis=None, kind="stable")[:most]
    entries = []
    for output, place in zip(*np.unravel_index(order, effects.shape), strict=True):
        entries.append(_entry(model, output, place))
        if model.deviations is not None:
            entries[-1]["effect"] = float(effects[output, place])
    return entries


def with_errors(model: LinearModel) -> list[dict[str, Any]]:
    """Return an entry for each weight and intercept that has a standard error, in their order."""
    places = () if model.standard_errors is None else np.ndindex(model.standard_errors.shape)
    return [_entry(model, output, place) for output, place in places]


def _entry(model: LinearModel, output: int, place: int) -> dict[str, Any]:
    """Describe one weight. The place after the last feature's is the intercept's."""
    entry: dict[str, Any] = {"feature": "intercept", "weight": float(model.intercepts[output])}
    if place < model.ids.size:
        name = feature_name(model.encoding, model.ids[place])
        entry = {"feature": name, "weight": float(model.weights[output, place])}
    if model.outputs > 1:
        entry["class"] = spell(model.labels[output]) if model.labels else int(output)
    if model.standard_errors is not None:  # JSON has no infinity.
        error = float(model.standard_errors[output, place])
        entry["standard_error"] = error if math.isfinite(error) else None
    return entry


def as_lines(entries: list[dict[str, Any]]) -> str:
    """Return the entries of `largest` as a table for a person."""
    columns = [name for name in ("effect", "weight") if entries and name in entries[0]]
    lines = ["".join(f"{name:>13}" for name in columns)] if len(columns) > 1 else []
    for entry in entries:
        line = "".join(f"{entry[name]:+13.6g}" for name in columns)
        if "standard_error" in entry:
            line += f" +- {entry['standard_error'] or math.inf:<9.3g}"
        line += f"  {entry['feature']}"
        lines.append(f"{line}, for {entry['class']}" if "class" in entry else line)
    return "\n".join(lines)


def table_lines(table: CoefficientTable) -> str:
    """Return the start of a coefficient table, and say how to get any more of it."""
    header, *lines = str(table).split("\n")
    if len(lines) > _MOST_PRINTED:
        more = f"and {len(lines) - _MOST_PRINTED:,} more: see hpcopt inspect --coefficients"
        lines[_MOST_PRINTED:] = [more]
    return "\n".join([header, *lines])


def save_table(path: str, table: CoefficientTable) -> None:
    """Write a coefficient table as CSV, with an empty cell for any number that is not finite."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(table)
    for line in table.records():
        writer.writerow(spreadsheet_cell(x) if isinstance(x, str) else x for x in line.values())
    with replacing(path) as file:
        file.write(text.getvalue().encode())


def is_saved_table(path: str) -> bool:
    """Return whether `save_table` wrote this file, so that it may be written again."""
    if not os.path.isfile(path):
        return False
    with suppress(OSError), open(path, "rb") as file:
        return file.read(64).removeprefix(b"class,").startswith(b"term,estimate,standard_error,")
    return False
