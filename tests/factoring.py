"""Small ratings as a dense table with NaN for no rating, and their objective in NumPy."""

import numpy as np
from building import workers_of

from hpcopt.backends.mpi.ratings import MpiRatings
from hpcopt.factors.fit import fit_factors
from hpcopt.factors.problem import Factorisation
from hpcopt.io.ratings.pairs import CodedIds, Pairs
from hpcopt.optimize.driver import Monitor
from hpcopt.optimize.options import SolverOptions
from hpcopt.optimize.solve import SolveContext

# All of width 3, so that they share their kernels.
PROBLEMS = {
    "plain": Factorisation(3, 0.05),
    "biases": Factorisation(2, 0.1, biases=True),
    "implicit": Factorisation(3, 0.05, alpha=2.0),
}


def sample_ratings():
    """Some are 0. The first users and items have far more than the last."""
    rng = np.random.default_rng(0)
    table = np.round(2 + rng.normal(size=(40, 2)) @ rng.normal(size=(2, 20))).clip(0, 5)
    chances = np.outer(np.linspace(1, 0.2, 40), np.linspace(1, 0.2, 20))
    seen = (rng.random(table.shape) < chances) | (np.arange(40)[:, None] % 20 == np.arange(20))
    return np.where(seen, table, np.nan)


def ratings_of(table, workers):
    mine = slice(workers.comm.rank, None, workers.comm.size)
    users, items = (side[mine] for side in np.nonzero(~np.isnan(table)))
    return MpiRatings(
        "R", [Pairs(CodedIds.of(users), CodedIds.of(items), table[users, items])], workers, False
    )


def fit_ratings(table, problem, rules, checkpoint=None, trace=None, workers=None, **settings):
    monitor = Monitor(
        [] if trace is None else [lambda progress, _: trace.append(progress.objective)]
    )
    ratings = ratings_of(table, workers or workers_of(threads=2))
    return fit_factors(
        ratings, problem, SolverOptions(**settings), rules, SolveContext(monitor, None, checkpoint)
    )


def dense_objective(problem, table, vector):
    users, items = np.split(vector.reshape(-1, problem.width), [len(table)])
    rated, k = ~np.isnan(table), problem.factors
    scores = users[:, :k] @ items[:, :k].T
    if problem.biases:
        scores += np.nanmean(table) + users[:, k:] + items[:, k]
    loss = np.nansum((scores - table) ** 2)
    if problem.alpha is not None:
        counts = np.nan_to_num(table)
        loss = np.sum((1 + problem.alpha * abs(counts)) * (scores - (counts > 0)) ** 2)
    norms = np.sum(rated * np.add.outer(*(np.square(side).sum(axis=1) for side in (users, items))))
    return loss + problem.lambda_ * norms
