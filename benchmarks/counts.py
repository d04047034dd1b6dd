"""Poisson regression on `claims` beside glum, scikit-learn and MLlib, to a true gap of 1e-6.

hpcopt is timed from arrays to its proved stop. A peer is timed at the loosest setting that reaches
the gap. MLlib takes at most 4,096 features, so it races on the most common columns.
"""

import warnings

import numpy as np
import scipy.sparse as sp
from scipy.special import xlogy

import hpcopt
from benchmarks.common import median_seconds, parse_options, report
from benchmarks.linear_models import loosest
from hpcopt.backends.spark import mllib
from hpcopt.io import workloads

ALPHA, GAP, MLLIB_COLUMNS = 1e-4, 1e-6, 1000
TOLERANCES = 10.0 ** -np.arange(2, 11, 0.5)


def objective(data, l1_ratio, w, intercept):
    """Half the mean deviance, plus the penalty."""
    x, y, offsets = data
    means = np.exp(x @ w + intercept + offsets)
    penalty = l1_ratio * abs(w).sum() + (1 - l1_ratio) * (w @ w) / 2
    return np.mean(xlogy(y, y / means) - y + means) + ALPHA * penalty


def fit_hpcopt(data, l1_ratio, cores, gap=GAP):
    x, y, offsets = data
    model = hpcopt.PoissonRegressor(alpha=ALPHA, l1_ratio=l1_ratio, gap=gap, n_jobs=cores)
    model.fit(x, y, offset=offsets)
    assert model.gap_bound_ <= gap
    return model.coef_, model.intercept_


def peers(data, l1_ratio):
    """Each peer's fit, which takes a tolerance. It gets the matrix in its own layout for free."""
    import glum
    import tabmat
    from sklearn.linear_model import PoissonRegressor

    x, y, offsets = data
    by_column, exposures = tabmat.SparseMatrix(sp.csc_matrix(x)), np.exp(offsets)

    def by_glum(solver):
        def fit(tolerance):
            settings = {"solver": solver, "gradient_tol": tolerance, "max_iter": 1000}
            model = glum.GeneralizedLinearRegressor(
                family="poisson", alpha=ALPHA, l1_ratio=l1_ratio, **settings
            ).fit(by_column, y, offset=offsets)
            return model.coef_, model.intercept_

        return fit

    def by_scikit_learn(solver):
        def fit(tolerance):  # It has no offsets, and weighted rates are the same problem.
            settings = {"solver": solver, "tol": tolerance, "max_iter": 5000}
            model = PoissonRegressor(alpha=ALPHA / exposures.mean(), **settings)
            model.fit(x, y / exposures, exposures)
            return model.coef_, model.intercept_

        return fit

    if l1_ratio:
        return {"glum irls-cd": by_glum("irls-cd")}
    fits = {f"scikit-learn {name}": by_scikit_learn(name) for name in ("lbfgs", "newton-cholesky")}
    return fits | {f"glum {name}": by_glum(name) for name in ("lbfgs", "irls-ls")}


def race(name, data, l1_ratio, fits, options):
    """`fits` has each peer's fit and its ladder of settings."""
    optimum = objective(data, l1_ratio, *fit_hpcopt(data, l1_ratio, options.cores, GAP / 100))

    def gap_of(found):
        gap = objective(data, l1_ratio, *found) / optimum - 1
        assert gap > -GAP / 50, "a peer beats hpcopt's proof"
        return gap

    ours = median_seconds(lambda: fit_hpcopt(data, l1_ratio, options.cores), options.repeats)
    times = {}
    for peer, (fit, ladder) in fits.items():
        print(name, peer, flush=True)
        limit = min([np.inf, *(seconds for seconds, over in times.values() if not over)])
        times[peer] = loosest(fit, gap_of, ladder, GAP, options.repeats, limit)
    best = min((seconds for seconds, over in times.values() if not over), default=None)
    assert best, f"no peer reaches the gap on {name}"
    listed = "; ".join(
        f"{peer} stalls" if over and seconds < best else f"{peer} {over}{seconds:.3g}"
        for peer, (seconds, over) in times.items()
    )
    return [name, f"{ours:.3g}", listed, f"{best / ours:.1f}"]


def race_mllib(data, options):
    x, y, offsets = data
    x = x[:, np.sort(np.argsort(-x.getnnz(axis=0))[:MLLIB_COLUMNS])]
    with mllib.mllib_session(options.cores) as spark:
        frame = mllib.labelled_frame(spark, x, y, np.ones(len(y)), offsets)

        def fit(iterations):
            weights, intercepts = mllib.fit_glm(frame, 1, ALPHA, True, iterations, y.mean())
            return weights[0], intercepts[0]

        fit(1)  # This warms the JVM.
        name = f"L2, {MLLIB_COLUMNS:,} columns"
        return race(name, (x, y, offsets), 0.0, {"MLlib": (fit, range(1, 30))}, options)


def main():
    options = parse_options(__doc__, lambda p: p.add_argument("--only", choices=["peers", "mllib"]))
    warnings.simplefilter("ignore")
    x, y, exposures = workloads.claims(options.scale)
    data, rows = (x, y, np.log(exposures)), []
    if options.quick:
        data = x[:, :200], *data[1:]
    if options.only != "mllib":
        for name, l1_ratio in ("L2", 0.0), ("Elastic net", 0.5):
            fits = {peer: (fit, TOLERANCES) for peer, fit in peers(data, l1_ratio).items()}
            rows.append(race(name, data, l1_ratio, fits, options))
    if options.only == "mllib" or not (options.only or options.quick):  # A test does this in CI.
        rows.append(race_mllib(data, options))
    report("counts", ["Penalty", "hpcopt", "Peers", "Lead"], rows)


if __name__ == "__main__":
    main()
