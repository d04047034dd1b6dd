"""Objectives and fits from arrays, in this process."""

import math
from unittest.mock import patch

from hpcopt.data.arrays import matrix_blocks
from hpcopt.data.dataset import Dataset
from hpcopt.data.options import LabelRule, ReadOptions
from hpcopt.data.reading import Reader
from hpcopt.fitting.labelling import Labelling
from hpcopt.fitting.linear import fit_linear
from hpcopt.fitting.problem import Problem
from hpcopt.fitting.setup import Setup
from hpcopt.fitting.solving import Course
from hpcopt.objectives.losses import LOSSES
from hpcopt.parallel.communicator import Communicator
from hpcopt.parallel.threads import Team, Threads
from hpcopt.solvers.driver import Watch
from hpcopt.solvers.settings import Settings
from hpcopt.solvers.stopping import StopRules
from hpcopt.solvers.table import SOLVERS

# The plain hinge's own solver is tested with that loss, in test_problems.py.
SMOOTH_SOLVERS = [name for name, solver in SOLVERS.items() if solver.takes_hinge != "only"]


def team_of(comm=None, threads=1):
    return Team(Communicator(comm), Threads(threads, threads))


def many_partitions(count, monkeypatch):
    """A team that cuts even tiny data into that many partitions."""
    monkeypatch.setattr("hpcopt.data.partition._MIN_THREAD_ENTRIES", 1)
    return Team(Communicator(), Threads(count))


def dataset(x, y, team):
    """Each rank takes its run of the rows."""
    rank, size = team.comm.rank, team.comm.size
    mine = slice(len(y) * rank // size, len(y) * (rank + 1) // size)
    return Dataset.of("X", [matrix_blocks(x[mine], y[mine], 1)], team.comm)


def objective_of(x, y, loss="logistic", c=1.0, float32=False, team=None, solver="auto"):
    """The objective, and the columns of x that its whole vectors stand for."""
    team = team or team_of()
    labelling = Labelling([-1.0, 1.0] if LOSSES[loss].classifies else None, c)
    data = dataset(x, y, team)
    with patch("hpcopt.fitting.auto._LARGE", 0 if float32 else math.inf):
        settings = Settings("mixed-lbfgs" if solver == "auto" else solver)
        objective = Setup(data, team, Problem(loss), labelling, settings).objective()
    return objective, objective.space.whole(objective.space.ids) - 1


def fit_data(data, team, problem=Problem(), rules=StopRules(), checkpoint=None, **settings):  # noqa: B008
    """The fit, and its trace."""
    trace = []
    given = problem, Labelling.of(problem, data), Settings(**settings), rules
    course = Course(Watch([lambda progress, point: trace.append(progress)]), checkpoint=checkpoint)
    return fit_linear(data, team, *given, course), trace


def fit_arrays(x, y, *arguments, team=None, **settings):
    team = team or team_of()
    return fit_data(dataset(x, y, team), team, *arguments, **settings)


def read(path, team=None, rule=LabelRule.REQUIRED, **options):
    """All rows of a file, in order, as lists of (label, {feature id: value}), on every rank."""
    team = team or team_of()
    data, rows = Reader(team, ReadOptions(rule, **options)).load(str(path)), {}
    for start, block in zip(data.starts, data.blocks, strict=True):
        features = block.sparse()
        for row, label in enumerate(block.labels.tolist()):
            one = features[row : row + 1]
            pairs = zip(one.indices.tolist(), one.all_values().tolist(), strict=True)
            rows[start + row] = label, dict(pairs)
    rows = {number: row for share in team.comm.gather(rows) for number, row in share.items()}
    return [rows[number] for number in range(data.shape.rows)]
