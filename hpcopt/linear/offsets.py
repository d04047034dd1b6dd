"""An offset is a known part of a row's margin. An exposure is an offset on the scale of the mean.

Either is read as a numeric column like any other. It is then taken out of the features, and a
model remembers which column it was.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from hpcopt.backends.interface import Dataset
from hpcopt.errors import InputError
from hpcopt.io.rows import Rows
from hpcopt.io.words.keys import key
from hpcopt.linear.losses.base import Targets
from hpcopt.linear.problem import GIVEN, LinearProblem
from hpcopt.matrices.sparse import BadRow, Sparse

Array = np.ndarray


class OffsetColumns(NamedTuple):
    """These features, by id, hold the offset and the exposure. Either may be missing."""

    offset: int | None = None
    exposure: int | None = None

    @staticmethod
    def of(data: Dataset, problem: LinearProblem) -> OffsetColumns:
        """Find the problem's columns among the data's features."""
        offset = None if problem.offset == GIVEN else problem.offset
        columns = OffsetColumns(
            _find(data, "--offset", offset), _find(data, "--exposure", problem.exposure)
        )
        if columns.ids and not problem.admits_zero:
            raise InputError("bounds that exclude zero cannot go with --offset or --exposure.")
        return columns

    @property
    def ids(self) -> list[int]:
        return [feature for feature in self if feature is not None]

    def of_rows(self, block: Rows) -> Array:
        """Return what is added to each row's margin: the offset plus the exposure's logarithm."""
        offsets = np.zeros(len(block)) if self.offset is None else _values(block, self.offset)
        if self.exposure is None:
            return offsets
        exposures = _values(block, self.exposure)
        if (exposures <= 0).any():
            row = (exposures <= 0).argmax()
            raise BadRow(row, f"the exposure is {exposures[row]:g} or empty, and must be above 0.")
        return offsets + np.log(exposures)

    def taken_out(self, block: Rows, first_row: int) -> Rows:
        """Move these columns from a block's features to its offsets."""
        features = block.sparse()
        values = np.where(np.isin(features.indices, self.ids), 0.0, features.all_values())
        rest = Sparse.checked(features.offsets, features.indices, values)  # This drops the zeros.
        return replace(
            block, features=rest, nonzeros=rest.indices.size, offsets=self.of_rows(block)
        )


def _values(block: Rows, feature: int) -> Array:
    """Return one feature's value in each row."""
    features, values = block.features, np.zeros(len(block))
    if isinstance(features, Sparse):
        entries = np.flatnonzero(features.indices == feature)
        rows = np.searchsorted(features.offsets, entries, "right") - 1
        values[rows] = 1.0 if features.values is None else features.values[entries]
    elif feature in block.ids:
        values[:] = features[:, feature - block.ids.start]
    return values


def _find(data: Dataset, option: str, name: str | None) -> int | None:
    """Return the id of the feature that a column's name or number stands for."""
    if name is None:
        return None
    number = int(name) if name.strip().isdecimal() else None
    if data.encoding is None:
        if number is None or number not in data.shape.ids:
            raise InputError(
                f"{data.name}: has no column names, so {option} needs the number of a feature, "
                f"up to {data.shape.ids.stop - 1}."
            )
        return number
    columns, numeric = data.encoding.columns, [key(found) for found in data.encoding.numbers]
    if key(name) not in numeric and number and number <= len(columns):
        name = columns[number - 1]
    if key(name) not in numeric:
        raise InputError(
            f"{data.name}: {option} needs a column of numbers that is not the label, the weight "
            f"or ignored, and {name!r} is none of these: {', '.join(data.encoding.numbers[:20])}."
        )
    return 1 + numeric.index(key(name))


def require_valid_rows(data: Dataset, problem: LinearProblem) -> None:
    """Refuse a target outside the loss's domain, or an exposure that is not above 0, by its row."""
    targets, columns = problem.pointwise_loss.targets, OffsetColumns.of(data, problem)
    if targets in (Targets.POSITIVE, Targets.NON_NEGATIVE) or columns.exposure is not None:
        comm = data.workers.comm
        faults = data.collect(partial(_first_fault, problem.loss, targets, columns))
        first = min(
            filter(None, comm.gather(min(filter(None, faults), default=None))), default=None
        )
        if first:
            raise InputError(f"{data.name}, row {first[0] + 1}: {first[1]}")


def _first_fault(
    loss: str, targets: Targets, columns: OffsetColumns, block: Rows, first_row: int
) -> tuple[int, str] | None:
    """Return the number and the fault of a block's first invalid row, if it has one."""
    outside = np.argwhere(targets.exclude(block.labels))
    if len(outside):
        target, wanted = block.labels[tuple(outside[0])], targets.value
        cause = f"the target is {target:g}, but the {loss} loss needs {wanted} ones."
        return first_row + int(outside[0, 0]), cause
    try:
        columns.of_rows(block)
    except BadRow as bad:
        return first_row + bad.row, str(bad)
    return None
