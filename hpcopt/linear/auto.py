"""These rules choose what the user has left to `auto`.

The solver follows from the problem and the data's shape, by the first of `RULES` that applies.
Only large data on several hosts waits until it is packed, when a round can be timed against a pass.
"""

from __future__ import annotations

import socket
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hpcopt.backends.columns import FEW, is_dense
from hpcopt.backends.interface import Dataset, Packed
from hpcopt.backends.partitions import Partitions
from hpcopt.io.rows import Rows
from hpcopt.kernels.jit import clock
from hpcopt.linear.compatibility import check_compatibility
from hpcopt.linear.direct.hessian import tail_width
from hpcopt.linear.features import FeatureMap
from hpcopt.linear.objective import tasks
from hpcopt.linear.registry import SOLVERS
from hpcopt.matrices.sparse import Sparse
from hpcopt.optimize.distributed.fadl import as_published
from hpcopt.optimize.options import SolverOptions
from hpcopt.optimize.solve import SolveContext
from hpcopt.parallel.space import Sharding

# With fewer non-zeros a pass takes under a millisecond, and float32 has nothing to save.
_LARGE = 1 << 20
_FEW_COLUMNS = 128  # for which a sampled Hessian takes less than a pass over tall dense data
_FEW_ROWS = 400
_SHORT_ROW = 40  # entries, whose products with each other take about ten passes
_LONG_ROW = 64  # entries, which take longer than the logarithms of a dual logistic step
_FACTORING_PER_ENTRY = 1000  # multiplications by BLAS, which also take about ten passes
_HESSIAN_ENTRIES = 1 << 25
# The most on all ranks together, if each must hold a copy of the data.
_COPIED_ENTRIES, _COPIED_COLUMNS = 1 << 28, 1 << 23
# FADL saves about a sixth of the bytes. A round's worth of those costs up to this many passes.
_FADL_FROM_RATIO = 60.0
_FEWEST_LOCAL_STEPS, _MOST_LOCAL_STEPS = 10, 30
_TRIAL_PASSES = 4


@dataclass(frozen=True)
class Facts:
    """These are the properties of a fit that the rules ask about."""

    features: FeatureMap
    data: Dataset
    stops_early: bool
    is_path: bool  # of penalties, most of them far from the problem's own

    @property
    def loss(self) -> str:
        return self.features.problem.loss

    @property
    def is_nonsmooth(self) -> bool:
        return self.features.problem.is_nonsmooth

    @property
    def has_ridge(self) -> bool:
        return self.features.problem.penalty > 0 and self.features.problem.l1_ratio < 1

    @property
    def is_large(self) -> bool:
        return _is_large(self.features)

    @property
    def is_sizeable_and_sparse(self) -> bool:
        return self.features.shape.nonzeros >= _LARGE / 8 and not self.is_dense

    @property
    def is_dense(self) -> bool:
        return is_dense(self.features.shape, self.features.shape.features)

    @property
    def has_few_rows(self) -> bool:
        return self.features.shape.rows < self.features.shape.features

    @property
    def has_long_rows(self) -> bool:
        return self.features.shape.nonzeros >= _LONG_ROW * self.features.shape.rows

    @cached_property
    def stiffness(self) -> float:
        """Return a typical row's most curvature over the penalty's, which slows dual methods."""
        features, problem = self.features, self.features.problem
        if self.is_path:
            return np.inf
        squares, rows = self.data.sum(_sampled_squares)
        length = features.shape.features if problem.standardize else squares / rows
        cost = np.max(features.label_map.cost) * problem.pointwise_loss.most_curvature
        return float(cost * length / problem.penalty)

    def needs_few_epochs(self, most_stiffness: float) -> bool:
        """Return whether a dual method beats L-BFGS. Across hosts, its copies cost too much."""
        return self.is_on_one_host and self.stiffness <= most_stiffness

    @property
    def suits_duals(self) -> bool:
        is_taken = SOLVERS["dual-cd"].takes(self.loss) and self.has_ridge
        return is_taken and self.has_few_cores and self.suits_coordinates

    @property
    def has_few_cores(self) -> bool:
        """Return whether methods that give each output two threads would keep most cores busy."""
        comm, threads = self.data.workers
        return comm.size * threads.count <= 4 * self.features.label_map.n_outputs

    @cached_property
    def has_cheap_hessian(self) -> bool:
        """Return whether each output's Hessian can be formed and factored in a few passes' time."""
        shape, label_map = self.features.shape, self.features.label_map
        width = shape.features
        if label_map.is_softmax or width > FEW or self.has_few_rows:
            return False
        if is_dense(shape, width):
            return width <= _FEW_COLUMNS * (3 if self.is_nonsmooth else 1)
        if shape.nonzeros > _SHORT_ROW * shape.rows:
            return False
        head = width - min(self.data.gather(tail_width))
        is_quick = width * head**2 <= _FACTORING_PER_ENTRY * shape.nonzeros
        return is_quick and width * head * label_map.n_outputs <= _HESSIAN_ENTRIES

    @property
    def has_cheap_gram(self) -> bool:
        """Return whether the rows' products with each other take only a few passes' time."""
        shape = self.features.shape
        is_few = shape.rows <= min(_FEW_ROWS, shape.features / 4)
        return is_few and is_dense(shape, shape.features) and shape.nonzeros <= _COPIED_ENTRIES / 4

    @property
    def suits_coordinates(self) -> bool:
        """Return whether the outputs are separate problems, and a rank can hold all entries."""
        features, ranks = self.features, self.data.workers.comm.size
        shape = features.shape
        is_small = shape.nonzeros * ranks <= _COPIED_ENTRIES
        fits = ranks == 1 or (is_small and shape.features * ranks <= _COPIED_COLUMNS)
        is_wide = shape.features > _FEW_COLUMNS
        return self.data.is_resident and fits and is_wide and not features.label_map.is_softmax

    @property
    def is_on_one_host(self) -> bool:
        return len(set(self.data.workers.comm.gather(socket.gethostname()))) == 1


class Rule(NamedTuple):
    """A rule names a solver, when to take it, and why."""

    solver: str
    applies: Callable[[Facts], bool]
    reason: str


RULES = [
    Rule(
        "dual-cd",
        lambda fit: SOLVERS["multipliers"].takes(fit.loss) and fit.suits_coordinates,
        "the loss has corners, which the dual does not",
    ),
    Rule(
        "multipliers",
        lambda fit: SOLVERS["multipliers"].takes(fit.loss),
        "the loss has no curvature",
    ),
    Rule(
        "lbfgs",
        lambda fit: fit.stops_early,
        "its short steps give early stopping more models to choose from",
    ),
    Rule(
        "cholesky",
        lambda fit: fit.is_large and fit.has_cheap_hessian,
        "the data has few columns",
    ),
    Rule(
        "working-set",
        lambda fit: fit.features.problem.l1_ratio > 0 and fit.suits_coordinates,
        "the L1 penalty leaves most columns out of the solution",
    ),
    Rule(
        "newton",
        lambda fit: fit.is_nonsmooth,
        "there is an L1 penalty or a bound",
    ),
    Rule(
        "dual-cd",
        lambda fit: fit.is_large and fit.is_dense and fit.suits_duals and fit.needs_few_epochs(1),
        "the penalty is so strong that a few epochs will do",
    ),
    Rule(
        "gram",
        lambda fit: fit.is_large and fit.has_cheap_gram and fit.has_ridge and fit.suits_coordinates,
        "the data has few rows",
    ),
    Rule(
        "dual-cd",
        lambda fit: (
            fit.has_few_rows
            and (fit.is_large or fit.is_sizeable_and_sparse)
            and fit.suits_duals
            and (fit.loss != "logistic" or (fit.has_long_rows and fit.needs_few_epochs(4)))
        ),
        "there are fewer rows than columns",
    ),
    Rule(
        "newton",
        lambda fit: not fit.is_large,
        "the data is small",
    ),
    Rule(
        "mixed-lbfgs",
        lambda fit: fit.is_on_one_host,
        "the data is large, and this needs the fewest passes over it",
    ),
]


class Choice(NamedTuple):
    """This is a set of options that names a solver, with the reason for it."""

    options: SolverOptions
    reason: str = ""  # empty if the user named the solver
    passes: int = 0  # over the data, that choosing took


def by_rules(
    options: SolverOptions,
    features: FeatureMap,
    data: Dataset,
    context: SolveContext,
    is_path: bool = False,
) -> Choice:
    """Fill in the options that packing needs. The solver stays `auto` if no rule applies."""
    check_compatibility(features.problem, options, features.label_map.is_softmax)
    reason = ""
    if options.solver == "auto":
        stops_early = bool(context.early_stopping and context.early_stopping.patience)
        facts = Facts(features, data, stops_early, is_path)
        if rule := next((rule for rule in RULES if rule.applies(facts)), None):
            options, reason = replace(options, solver=rule.solver), rule.reason
    filled = before_packing(options, features, context)
    return Choice(filled, reason if filled.solver == options.solver else "")


def before_packing(
    options: SolverOptions, features: FeatureMap, context: SolveContext = SolveContext()
) -> SolverOptions:
    """Fill in the line search, the precision, and what a checkpoint has already chosen."""
    solver = options.solver
    if solver == "tera":
        options = replace(options, preconditioner="none", warm_start=options.warm_start or "sgd")
    if options.variant == "paper":
        options = as_published(options)
    search = "pels" if options.line_search == "auto" else options.line_search
    # `--preconditioner none` asks for the methods as published, so it keeps float64 too.
    can_round = (solver == "auto" or SOLVERS[solver].float32) and options.preconditioner != "none"
    options = replace(
        options,
        line_search="backtracking" if features.problem.is_nonsmooth else search,
        float32=can_round and _is_large(features),
    )
    return context.checkpointer.earlier_choices(options) if context.checkpointer else options


def by_network(choice: Choice, features: FeatureMap, packed: Packed) -> Choice:
    """Choose between few passes and few rounds, if the rules have left the solver open."""
    options = choice.options
    if options.solver != "auto":
        return choice
    partitions = packed.partitions(packed.space(Sharding.OWNED, features.label_map.n_outputs))
    ratio = _round_over_pass(partitions)
    reason = f"a round takes {ratio:.2g} times as long as a pass; pin it with --solver"
    if ratio < _FADL_FROM_RATIO or features.problem.penalty == 0 or not partitions.look_alike():
        fewest_passes = replace(options, solver="mixed-lbfgs")
        return Choice(fewest_passes, f"{reason} mixed-lbfgs", _TRIAL_PASSES)
    steps = int(np.clip(5 * round(ratio / 40), _FEWEST_LOCAL_STEPS, _MOST_LOCAL_STEPS))
    fewest_rounds = replace(options, solver="fadl", local_steps=steps)
    return Choice(fewest_rounds, f"{reason} fadl --local-steps {steps}", _TRIAL_PASSES)


def _sampled_squares(blocks: list[Rows]) -> np.ndarray:
    """Return the weighted sum of some rows' squared lengths, and the count of those rows."""
    sums = np.zeros(2)
    for block in filter(len, blocks[:: 1 + len(blocks) // 8]):
        rows = block[: 1 + len(block) // 16]
        values = rows.features.all_values() if isinstance(rows.features, Sparse) else rows.features
        sums += np.vdot(values, values) * rows.all_weights().mean(), len(rows)
    return sums


def _is_large(features: FeatureMap) -> bool:
    return features.shape.nonzeros * features.label_map.n_outputs >= _LARGE


def _round_over_pass(partitions: Partitions) -> float:
    """Measure how many passes' time a vector round takes.

    Each is the better of two tries, since the first also opens connections and fills caches.
    """
    space = partitions.space
    local, times = np.zeros(partitions.own[0].width, np.float32), np.empty((2, 2))
    for attempt in times:
        start = clock()
        space.threads.map(
            lambda p: tasks.transposed_times(p, tasks.times(p, local) + 1), partitions.own
        )
        attempt[0] = clock() - start
        space.comm.total(0)  # A barrier, so that waiting for a slow rank is not counted.
        start = clock()
        space.spread(space.collect(local, np.empty(0))[0])
        attempt[1] = clock() - start
    pass_seconds, round_seconds = space.comm.max(times).min(axis=0)
    return float(round_seconds / pass_seconds)
