"""Data made ready for a solver, and the way between its vectors and models."""

from __future__ import annotations

import logging

import numpy as np

from hpcopt.data.columns import ColumnIndex
from hpcopt.data.extensions import Constant
from hpcopt.data.labels import listed, spell
from hpcopt.data.partition import Recipe
from hpcopt.data.rows import MAX_FEATURE_ID
from hpcopt.errors import InputError
from hpcopt.fitting import auto
from hpcopt.fitting.checkpoint import Checkpoint
from hpcopt.fitting.labelling import Labelling
from hpcopt.fitting.pairing import check_pairing
from hpcopt.fitting.placing import place
from hpcopt.fitting.problem import Bound, Problem
from hpcopt.fitting.scaling import Scaling
from hpcopt.models.linear import LinearModel
from hpcopt.objectives.composite import Composite
from hpcopt.objectives.linear import LinearObjective
from hpcopt.objectives.space import Holding, space_for
from hpcopt.parallel.threads import Team
from hpcopt.solvers.settings import Settings
from hpcopt.solvers.table import SOLVERS, describe
from hpcopt.spark.dataset import AnyDataset

Array = np.ndarray
log = logging.getLogger(__name__)


class Setup:
    """Consumes the data's blocks. Its `settings` name a solver, never `auto`."""

    def __init__(
        self,
        data: AnyDataset,
        team: Team,
        problem: Problem,
        labelling: Labelling,
        settings: Settings,
        checkpoint: Checkpoint | None = None,
        scaling: Scaling | None = None,
    ) -> None:
        self.name, self.shape, self.encoding = data.name, data.shape, data.encoding
        self.problem, self.labelling, self.reason, self._passes = problem, labelling, "", 0
        check_pairing(problem, settings, labelling.is_softmax)
        self.settings = auto.before_packing(settings, problem, data.shape, labelling.depth)
        if checkpoint:
            self.settings = checkpoint.earlier_choices(self.settings)
        self.scaling = scaling or (Scaling(data) if problem.standardize else None)
        if self.scaling:
            data = data.changed(self.scaling)
        may_shard = self._holding() is not Holding.WHOLE
        columns, partitions_in = place(data, team, self._recipe(), may_shard)

        def hold() -> None:
            self.space = space_for(team, columns, self._holding(), labelling.depth)
            self.partitions = partitions_in(self.space)

        hold()
        if self.settings.solver == "auto":
            trial = self.smooth_objective()
            self.settings, self.reason = auto.choose(self.settings, trial)
            self._passes = trial.passes
            hold()

    def announce(self) -> None:
        solver = self.settings.solver
        because = f", chosen because {self.reason}" * bool(self.reason)
        log.info("solver: %s%s", describe(self.settings), because)
        if SOLVERS[solver].works_locally and not self.partitions.look_alike():
            log.warning(
                f"the partitions' labels differ more than chance explains, which slows "
                f"{solver}. If the rows are sorted, mix them with: hpcopt convert --shuffle"
            )

    def smooth_objective(self, penalty: float | None = None) -> LinearObjective:
        problem = self.problem
        ridge = (problem.penalty if penalty is None else penalty) * (1 - problem.l1_ratio)
        free = None
        if problem.intercept:
            free = np.flatnonzero(self._features(self.space.ids) == self._constant_id)
        objective = LinearObjective(
            self.partitions, self.labelling.loss(problem), ridge, self.shape, free
        )
        objective.passes = self._passes
        return objective

    def objective(self, penalty: float | None = None) -> LinearObjective | Composite:
        """With that factor on the penalty, if not with the problem's own."""
        problem, smooth = self.problem, self.smooth_objective(penalty)
        if not problem.has_kinks:
            return smooth
        lasso = (problem.penalty if penalty is None else penalty) * problem.l1_ratio
        bounds = self._bounds(problem.lower, -np.inf), self._bounds(problem.upper, np.inf)
        return Composite(smooth, lasso, *bounds)

    def models(self, w: Array) -> list[LinearModel]:
        """One for each fold."""
        ids, tables = self.unscaled(w)
        problem, labelling, shape, models = self.problem, self.labelling, self.shape, []
        for table in tables:
            weights, intercepts = table[:, : ids.size], table[:, ids.size :].sum(axis=1)
            if labelling.is_softmax and problem.intercept:
                intercepts -= intercepts.mean()  # Any common shift would do as well.
            if problem.has_kinks:  # Undoing the scaling may round past a bound.
                weights = weights.clip(
                    *(self._by_id(b, ids) for b in (problem.lower, problem.upper))
                )
            known = labelling.classes, shape.index_base, shape.features
            model = LinearModel(
                problem.loss,
                ids,
                weights,
                intercepts,
                *known,
                {},
                self.encoding,
                labelling.is_softmax,
            )
            models.append(model)
        return models

    def unscaled(self, vector: Array) -> tuple[Array, Array]:
        """The features, and a table by fold, output and feature, with any constant's entry last."""
        space, labelling = self.space, self.labelling
        ids = self._features(space.whole(space.ids)[:: space.depth])
        table = space.whole(vector).reshape(ids.size, labelling.folds, labelling.outputs)
        table = table.transpose(1, 2, 0) / self._scales(ids)
        return ids[: ids.size - (self.problem.constant is not None)].astype(np.uint32), table

    def weights_of(self, model: LinearModel) -> Array:
        """A model as a solver's vector, with zeros for the features that it lacks."""
        table = np.column_stack([model.weights, np.zeros(len(model.weights)), model.intercepts])
        ids = self._features(self.space.ids[:: self.space.depth])
        places = ColumnIndex(model.ids).find(ids.astype(np.uint32))
        places[ids == self._constant_id] = model.ids.size + 1
        table = self._in_our_order(table, model)[:, places] * self._scales(ids)
        return np.tile(table.T, self.labelling.folds).ravel()

    def _in_our_order(self, table: Array, model: LinearModel) -> Array:
        ours, theirs = (
            [*map(spell, labels or [])] for labels in (self.labelling.classes, model.labels)
        )
        if len(table) == self.labelling.outputs == 1:
            return -table if len(ours) == 2 and theirs == ours[::-1] else table
        if len(table) != self.labelling.outputs or sorted(ours) != sorted(theirs):
            raise InputError(
                f"{self.name}: has the classes {listed(ours) or 'none'}, and the model to start "
                f"from has {listed(theirs) or 'none'}."
            )
        return table[[theirs.index(label) for label in ours]] if ours else table

    @property
    def _constant_id(self) -> int:
        return max(1, self.shape.ids.stop)

    def _features(self, ids: Array) -> Array:
        return ids.astype(np.int64) // self.space.depth

    def _scales(self, ids: Array) -> Array:
        """What turns a model's numbers into a solver's."""
        scales = self.scaling.deviations(ids) if self.scaling else np.ones(ids.size)
        scales[ids == self._constant_id] = 1 / (self.problem.constant or 1.0)
        return scales

    def _by_id(self, bound: Bound, ids: Array) -> Bound:
        return np.take(bound, ids - self.shape.index_base, mode="clip") if np.ndim(bound) else bound

    def _bounds(self, bound: Bound, for_constant: float) -> Array:
        ids = self._features(self.space.ids)
        scaled = self._by_id(bound, ids) * self._scales(ids)
        return np.where(ids == self._constant_id, for_constant, scaled)

    def _recipe(self) -> Recipe:
        problem, settings, constant = self.problem, self.settings, None
        if problem.constant is not None:
            if self._constant_id > MAX_FEATURE_ID:
                raise InputError(
                    f"{self.name}: feature {MAX_FEATURE_ID} leaves no room for an intercept."
                )
            constant = Constant(self._constant_id, problem.constant)
        # A feature that no row has gets no weight, unless a bound forces one on it.
        forced = (
            range(0) if problem.admits_zero else range(self.shape.index_base, self.shape.ids.stop)
        )
        by_row = auto.goes_by_row(settings)
        return Recipe(
            self.labelling, self.labelling.depth, constant, settings.float32, by_row, forced
        )

    def _holding(self) -> Holding:
        if self.settings.solver == "auto" or self.problem.has_kinks:
            return Holding.OWNED
        return SOLVERS[self.settings.solver].holding
