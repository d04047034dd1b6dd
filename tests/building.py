"""Objectives and fits from arrays, in this process."""

import math
from unittest.mock import patch

from hpcopt.backends.mpi.backend import MpiBackend
from hpcopt.io.options import LabelRule, ReadOptions
from hpcopt.linear import auto
from hpcopt.linear.features import FeatureMap
from hpcopt.linear.fit import build_objective, fit_linear, pack
from hpcopt.linear.losses.registry import LOSSES
from hpcopt.linear.problem import LinearProblem
from hpcopt.linear.registry import SOLVERS
from hpcopt.optimize.driver import Monitor
from hpcopt.optimize.options import SolverOptions
from hpcopt.optimize.solve import SolveContext
from hpcopt.optimize.stopping import StopRules
from hpcopt.parallel.communicator import Communicator
from hpcopt.parallel.threads import Threads, Workers
from hpcopt.supervised.folds import Folds
from hpcopt.supervised.label_map import LabelMap

# The plain hinge's own solver is tested with that loss, in test_problems.py.
SMOOTH_SOLVERS = [
    name for name, solver in SOLVERS.items() if not (solver.only_losses or solver.only_nonsmooth)
]


def workers_of(comm=None, threads=1):
    return Workers(Communicator(comm), Threads(threads, threads))


def many_partitions(count, monkeypatch):
    """A team that cuts even tiny data into that many partitions."""
    monkeypatch.setattr("hpcopt.backends.mpi.packing._MIN_THREAD_ENTRIES", 1)
    return Workers(Communicator(), Threads(count))


def dataset(x, y, workers):
    """Each rank takes its run of the rows."""
    rank, size = workers.comm.rank, workers.comm.size
    mine = slice(len(y) * rank // size, len(y) * (rank + 1) // size)
    return MpiBackend(workers).load_arrays(x[mine], y[mine])


def objective_of(x, y, loss="logistic", c=1.0, float32=False, workers=None, solver="auto"):
    """The objective, and the columns of x that its whole vectors stand for."""
    workers = workers or workers_of()
    label_map = LabelMap([-1.0, 1.0] if LOSSES[loss].classifies else None, c)
    data = dataset(x, y, workers)
    with patch("hpcopt.linear.auto._LARGE", 0 if float32 else math.inf):
        features = FeatureMap.of(data, LinearProblem(loss), label_map)
        options = SolverOptions("mixed-lbfgs" if solver == "auto" else solver)
        options = auto.before_packing(options, features)
    objective = build_objective(pack(data, features, options), features, auto.Choice(options))
    return objective, objective.space.whole(objective.space.ids) - 1


def fit_data(data, problem=LinearProblem(), rules=StopRules(), checkpoint=None, **options):
    """The fit, and its trace."""
    trace = []
    monitor = Monitor([lambda progress, point: trace.append(progress)])
    context = SolveContext(monitor, checkpointer=checkpoint)
    return fit_linear(data, problem, SolverOptions(**options), rules, context), trace


def folds_of(data, classes, n_folds, seed):
    """The fold of each of this rank's rows, block by block."""
    return data.collect(Folds.of(data, classes, n_folds, seed).of_rows)


def fit_arrays(x, y, *arguments, workers=None, **settings):
    workers = workers or workers_of()
    return fit_data(dataset(x, y, workers), *arguments, **settings)


def read(path, workers=None, rule=LabelRule.REQUIRED, **options):
    """All rows of a file, in order, as lists of (label, {feature id: value}), on every rank."""
    workers = workers or workers_of()
    data, rows = MpiBackend(workers).load(str(path), ReadOptions(rule, **options)), {}
    for start, block in zip(data.starts, data.blocks, strict=True):
        features = block.sparse()
        for row, label in enumerate(block.labels.tolist()):
            one = features[row : row + 1]
            pairs = zip(one.indices.tolist(), one.all_values().tolist(), strict=True)
            rows[start + row] = label, dict(pairs)
    rows = {number: row for share in workers.comm.gather(rows) for number, row in share.items()}
    return [rows[number] for number in range(data.shape.rows)]
