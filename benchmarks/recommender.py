"""Implicit ratings beside the `implicit` library: iterations, ranking quality and lists."""

import statistics
import time
import warnings

import numpy as np
import pandas as pd
import scipy.sparse as sp
from implicit.cpu.als import AlternatingLeastSquares
from sklearn.exceptions import ConvergenceWarning
from threadpoolctl import threadpool_limits

from benchmarks.common import parse_options, report
from benchmarks.ratings import real_data
from hpcopt import MatrixFactorization
from hpcopt.io import workloads

FACTORS, ITERATIONS, TOP = 64, 10, 10
THEIR_PENALTY = 0.01  # the default of `implicit`, which does not weight it by counts
THEIR_PENALTIES, OUR_PENALTIES = (1, 3, 10, 30, 100), (0.01, 0.03, 0.1, 0.3, 1)
SOLVERS = {"auto": {}, "als, 2 CG steps": {"solver": "als", "cg_steps": 2}}


def confidences(counts):
    """Return the matrix that `implicit` prefers, which it gets for free."""
    return sp.csr_matrix((1 + counts.data, counts.indices, counts.indptr), counts.shape, np.float32)


def fit_theirs(matrix, options, penalty=THEIR_PENALTY, iterations=ITERATIONS):
    model = AlternatingLeastSquares(
        options.factors, penalty, iterations=iterations, num_threads=options.cores, random_state=0
    )
    model.fit(matrix, show_progress=False)
    return model


def fit_ours(counts, options, iterations=ITERATIONS, **settings):
    return MatrixFactorization(
        options.factors, implicit=True, tol=0, max_iter=iterations, n_jobs=options.cores, **settings
    ).fit(counts)


def factors_of(fitted, shape):
    """Return either library's users and items, with a row for each of the matrix's."""
    if isinstance(fitted, AlternatingLeastSquares):
        return fitted.user_factors.astype(float), fitted.item_factors.astype(float)
    model = fitted.model_
    users, items = (np.zeros((size, model.problem.factors)) for size in shape)
    users[model.user_ids], items[model.item_ids] = model.user_factors, model.item_factors
    return users, items


def their_objective(fitted, matrix):
    """Return the objective that `implicit` minimises, in float64."""
    users, items = factors_of(fitted, matrix.shape)
    total = np.vdot(users.T @ users, items.T @ items)
    total += THEIR_PENALTY * (np.vdot(users, users) + np.vdot(items, items))
    for user, start, stop in zip(users, matrix.indptr, matrix.indptr[1:], strict=False):
        scores = items[matrix.indices[start:stop]] @ user
        total += matrix.data[start:stop] @ (1 - scores) ** 2 - scores @ scores
    return total


def ndcg(fitted, train, test):
    """Return the mean NDCG of the best unseen items, by NumPy for both libraries."""
    users, items = factors_of(fitted, train.shape)
    scores = np.where(train.toarray() > 0, -np.inf, users @ items.T)
    best = np.argpartition(-scores, TOP)[:, :TOP]
    best = np.take_along_axis(best, np.argsort(-np.take_along_axis(scores, best, 1)), 1)
    liked, gains = test.toarray() > 0, 1 / np.log2(np.arange(TOP) + 2)
    ideal = np.cumsum(gains)[np.minimum(liked.sum(axis=1), TOP) - 1]
    return np.mean((np.take_along_axis(liked, best, 1) @ gains / ideal)[liked.any(axis=1)])


def race(actions, repeats):
    """Run the actions in turns. Return each one's median seconds and its last result."""
    seconds, results = {name: [] for name in actions}, {}
    for _ in range(repeats):
        for name, action in actions.items():
            start = time.perf_counter()
            results[name] = action()
            seconds[name].append(time.perf_counter() - start)
    return {name: statistics.median(times) for name, times in seconds.items()}, results


def warm_up(counts, options):
    some = counts[:1000]
    fit_ours(some, options, iterations=5, keep_seen=True).recommend_many()
    fit_theirs(confidences(some), options, iterations=1)


def iterations(options):
    """Time ten iterations, and judge every model by the objective of `implicit`."""
    counts = workloads.ratings(options.scale).tocsr()
    matrix = confidences(counts)
    warm_up(counts, options)
    same_on_average = THEIR_PENALTY * sum(counts.shape) / (2 * counts.nnz)
    fits = {"`implicit`": lambda: fit_theirs(matrix, options)}
    for name, solver in SOLVERS.items():
        settings = solver | {"regularization": same_on_average}
        fits[f"hpcopt, {name}"] = lambda settings=settings: fit_ours(counts, options, **settings)
    seconds, models = race(fits, options.repeats)
    values = {name: their_objective(model, matrix) for name, model in models.items()}
    rows = [
        [name, f"{took:.3g}", f"{values[name] / values['`implicit`']:.4f}", lead(seconds, name)]
        for name, took in seconds.items()
    ]
    report("implicit-iterations", ["Trainer", "Seconds", "Objective", "Lead"], rows)


def ranking(options):
    """Time the way to the NDCG that `implicit` ends with, at its default and at its best."""
    train, test = movielens_split(options)
    matrix = confidences(train)
    warm_up(train, options)

    def best_of(penalties, fit):
        return max(penalties, key=lambda penalty: ndcg(fit(penalty), train, test))

    penalties = {"default": (THEIR_PENALTY, MatrixFactorization().regularization)}
    if not options.quick:
        penalties["best"] = (
            best_of(THEIR_PENALTIES, lambda penalty: fit_theirs(matrix, options, penalty)),
            best_of(OUR_PENALTIES, lambda ours: fit_ours(train, options, regularization=ours)),
        )
    rows = [
        [name, *time_to_their_ndcg(train, test, *pair, options)] for name, pair in penalties.items()
    ]
    header = ["Penalties", "NDCG@10 of `implicit`", "Its seconds", "hpcopt's NDCG@10"]
    report("implicit-ranking", [*header, "Its iterations", "Its seconds", "Lead"], rows)


def time_to_their_ndcg(train, test, theirs, ours, options):
    matrix = confidences(train)
    target = ndcg(fit_theirs(matrix, options, theirs), train, test)
    for count in range(1, 2 * ITERATIONS + 1):
        reached = ndcg(fit_ours(train, options, count, regularization=ours), train, test)
        if reached >= target:
            break
    fits = {
        "`implicit`": lambda: fit_theirs(matrix, options, theirs),
        "hpcopt": lambda: fit_ours(train, options, count, regularization=ours),
    }
    seconds, _ = race(fits, options.repeats)
    return [
        f"{target:.3f}",
        f"{seconds['`implicit`']:.3g}",
        f"{reached:.3f}",
        count,
        f"{seconds['hpcopt']:.3g}",
        lead(seconds, "hpcopt") if reached >= target else "not reached",
    ]


def movielens_split(options):
    """Return four fifths of MovieLens and the rest, or of the workload if there is no MovieLens."""
    if not options.quick and (path := real_data().get("MovieLens")):
        table = pd.read_csv(path)
        places = [pd.factorize(table[name], sort=True)[0] for name in ("userId", "movieId")]
        counts = sp.coo_matrix((table["rating"], places))
    else:
        print("a hundredth of `ratings` stands in for MovieLens")
        counts = workloads.ratings(0.01)
    is_held = np.random.default_rng(0).random(counts.nnz) < 0.2
    return [
        sp.csr_matrix((counts.data[part], (counts.row[part], counts.col[part])), counts.shape)
        for part in (~is_held, is_held)
    ]


def lists(options):
    """Time ten unseen items for every user, from the same factors."""
    counts = workloads.ratings(options.scale).tocsr()
    matrix = confidences(counts)
    warm_up(counts, options)
    ours = fit_ours(counts, options, iterations=3, keep_seen=True)
    theirs = AlternatingLeastSquares(options.factors, num_threads=options.cores)
    theirs.user_factors, theirs.item_factors = map(np.float32, factors_of(ours, counts.shape))
    everyone = np.arange(counts.shape[0])
    actions = {
        "`implicit`": lambda: theirs.recommend(everyone, matrix, TOP)[0],
        "hpcopt": lambda: ours.recommend_many(top=TOP).item,
    }
    seconds, items = race(actions, options.repeats)
    agreement = np.mean(items["`implicit`"][ours.model_.user_ids].ravel() == items["hpcopt"])
    assert agreement > 0.999, f"only {agreement:.2%} of the lists' entries agree"
    rows = [[name, f"{took:.3g}", lead(seconds, name)] for name, took in seconds.items()]
    report("implicit-lists", ["Library", "Seconds", "Lead"], rows)


def lead(seconds, name):
    return "" if name == "`implicit`" else f"{seconds['`implicit`'] / seconds[name]:.2f}"


PARTS = {part.__name__: part for part in (iterations, ranking, lists)}


def add_options(parser):
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--factors", type=int, default=FACTORS, help=f"default: {FACTORS}")


if __name__ == "__main__":
    options = parse_options(__doc__, add_options)
    warnings.simplefilter("ignore", ConvergenceWarning)
    with threadpool_limits(1, "blas"):  # as `implicit` asks
        for name in options.only:
            PARTS[name](options)
