"""The feature map translates between a model's weights and a solver's vector.

A solver's vector has an entry for each column in use and each output, with the outputs side by
side. Its columns are scaled if the problem standardises, and an intercept is one more column.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpcopt.backends.interface import Dataset
from hpcopt.errors import InputError
from hpcopt.io.labels import listed, spell
from hpcopt.io.rows import MAX_FEATURE_ID
from hpcopt.io.shape import Shape
from hpcopt.io.tables.encoding import Encoding
from hpcopt.linear.model import LinearModel
from hpcopt.linear.offsets import OffsetColumns, require_valid_rows
from hpcopt.linear.problem import Bound, LinearProblem
from hpcopt.matrices.column_index import ColumnIndex
from hpcopt.matrices.extensions import Constant
from hpcopt.parallel.ranges import Ranges
from hpcopt.parallel.space import Space
from hpcopt.supervised.label_map import LabelMap
from hpcopt.supervised.scaling import Scaling

Array = np.ndarray


@dataclass(frozen=True, eq=False)
class FeatureMap:
    """This says how the data's features and labels appear to the solver, in both directions."""

    source: str  # the data's name, for messages
    shape: Shape
    encoding: Encoding | None
    problem: LinearProblem
    label_map: LabelMap
    scaling: Scaling | None
    offset_columns: OffsetColumns

    @staticmethod
    def of(
        data: Dataset, problem: LinearProblem, label_map: LabelMap, scaling: Scaling | None = None
    ) -> FeatureMap:
        """Measure the features' scales if the problem standardises and `scaling` is not given."""
        require_valid_rows(data, problem)
        if problem.has_offsets and problem.classifies and label_map.outputs > 1:
            raise InputError(f"{data.name}: has more than two classes, which take no offset.")
        if problem.standardize and scaling is None:
            scaling = Scaling(data, may_shard=True)
        features = FeatureMap(
            source=data.name,
            shape=data.shape,
            encoding=data.encoding,
            problem=problem,
            label_map=label_map,
            scaling=scaling,
            offset_columns=OffsetColumns.of(data, problem),
        )
        features._refuse_forced_constants()
        return features

    def applied_to(self, data: Dataset) -> Dataset:
        """Move the rows into a data set that has the solver's features."""
        if self.offset_columns.ids:
            data = data.changed(self.offset_columns.taken_out)
        return self.scaling.applied_to(data) if self.scaling else data

    @property
    def constant(self) -> Constant | None:
        """Return the column that stands for the intercept or the bias, if there is one."""
        if self.problem.constant is None:
            return None
        if self._constant_id > MAX_FEATURE_ID:
            raise InputError(
                f"{self.source}: feature {MAX_FEATURE_ID} leaves no room for an intercept."
            )
        return Constant(self._constant_id, self.problem.constant)

    @property
    def forced(self) -> range:
        """Return the features that a bound forces a weight on, even if no row has them."""
        if self.problem.admits_zero:
            return range(0)
        return range(self.shape.index_base, self.shape.ids.stop)

    def free_places(self, space: Space) -> Array | None:
        """Return the places of the unpenalised intercepts in this rank's part of a vector."""
        if not self.problem.intercept:
            return None
        return np.flatnonzero(_feature_ids(space, space.ids) == self._constant_id)

    def bounds(self, space: Space) -> tuple[Array, Array]:
        """Return the lower and upper bounds on this rank's part of a vector."""
        ids = _feature_ids(space, space.ids)
        lower, upper = (bound * self._scales(ids) for bound in self._bounds_of(ids))
        is_constant = ids == self._constant_id
        return np.where(is_constant, -np.inf, lower), np.where(is_constant, np.inf, upper)

    def to_models(self, space: Space, w: Array) -> list[LinearModel]:
        """Return the model of each fold that a solver's vector stands for, sharded if it is."""
        ids, tables = self.to_tables(space, w)
        ranges = Ranges(space.comm, ids) if space.ranges else None
        return [self._model(ids, table, ranges) for table in tables]

    def to_tables(self, space: Space, vector: Array) -> tuple[Array, Array]:
        """Return this rank's range of the ids, and the vector unscaled by fold, output and feature.

        The constant's entry, if it is here, comes last and has no id.
        """
        ids = _feature_ids(space, space.in_order(space.ids)[:: space.n_outputs])
        table = space.in_order(vector).reshape(
            ids.size, self.label_map.folds, self.label_map.outputs
        )
        table = table.transpose(1, 2, 0) / self._scales(ids)
        return (ids[ids != self._constant_id] if self.constant else ids).astype(np.uint32), table

    def to_vector(self, space: Space, model: LinearModel) -> Array:
        """Return this rank's part of a model's vector, with zeros for features that it lacks."""
        ids = _feature_ids(space, space.ids[:: space.n_outputs])
        model = model.for_features(ids.astype(np.uint32))
        table = np.column_stack([model.weights, np.zeros(model.outputs), model.intercepts])
        places = ColumnIndex(model.ids).find(ids.astype(np.uint32))
        places[ids == self._constant_id] = model.ids.size + 1
        table = self._in_our_class_order(table, model)[:, places] * self._scales(ids)
        if self.scaling:  # The solver cannot see what a weight on these would do to the model.
            table[:, np.isin(ids, self.scaling.left_out)] = 0
        return np.tile(table.T, self.label_map.folds).ravel()

    def _refuse_forced_constants(self) -> None:
        """Refuse a bound that forces a weight on a feature to which standardising gives none."""
        if not self.scaling:
            return
        ids = self.scaling.left_out.astype(np.int64)
        lower, upper = self._bounds_of(ids)
        forced = ids[np.broadcast_to((lower > 0) | (upper < 0), ids.shape)]
        if forced.size:
            raise InputError(
                f"{self.source}: feature {forced[0]} is constant, so standardising gives it no "
                "weight, but its bounds exclude zero. Drop the feature, or widen its bounds."
            )

    def _model(self, ids: Array, table: Array, ranges: Ranges | None) -> LinearModel:
        weights, intercepts = table[:, : ids.size], table[:, ids.size :].sum(axis=1)
        if ranges:
            ranges.comm.sum(intercepts)
        if self.label_map.is_softmax and self.problem.intercept:
            intercepts -= intercepts.mean()  # Any common shift would do as well.
        if self.scaling:
            weights[:, np.isin(ids, self.scaling.left_out)] = 0
        if self.problem.is_nonsmooth:  # Undoing the scaling may round past a bound.
            lower, upper = self._bounds_of(ids)
            weights = weights.clip(lower, upper)
        return LinearModel(
            loss=self.problem.loss,
            ids=ids,
            weights=weights,
            intercepts=intercepts,
            labels=self.label_map.classes,
            index_base=self.shape.index_base,
            features=self.shape.features,
            encoding=self.encoding,
            is_softmax=self.label_map.is_softmax,
            link=self.problem.pointwise_loss.link,
            offset_columns=self.offset_columns,
            settings=self.problem.as_settings(),
            ranges=ranges,
        )

    def _in_our_class_order(self, table: Array, model: LinearModel) -> Array:
        """Reorder the rows of `table`, which are the model's outputs, to match the data's."""
        ours = [spell(label) for label in self.label_map.classes or []]
        theirs = [spell(label) for label in model.labels or []]
        if len(table) == self.label_map.outputs == 1:
            return -table if len(ours) == 2 and theirs == ours[::-1] else table
        if len(table) != self.label_map.outputs or sorted(ours) != sorted(theirs):
            raise InputError(
                f"{self.source}: has the classes {listed(ours) or 'none'}, and the model to start "
                f"from has {listed(theirs) or 'none'}."
            )
        return table[[theirs.index(label) for label in ours]] if ours else table

    @property
    def _constant_id(self) -> int:
        return max(1, self.shape.ids.stop)

    def _scales(self, ids: Array) -> Array:
        """Return the factors that turn these features' weights in a model into a solver's."""
        scales = self.scaling.deviations(ids) if self.scaling else np.ones(ids.size)
        scales[ids == self._constant_id] = 1 / (self.problem.constant or 1.0)
        return scales

    def _bounds_of(self, ids: Array) -> list[Bound]:
        """Return the lower and upper bounds on these features' weights in a model."""
        return [
            np.take(bound, ids - self.shape.index_base, mode="clip") if np.ndim(bound) else bound
            for bound in (self.problem.lower, self.problem.upper)
        ]


def _feature_ids(space: Space, entry_ids: Array) -> Array:
    """Return the feature that each entry of a vector belongs to."""
    return entry_ids.astype(np.int64) // space.n_outputs
