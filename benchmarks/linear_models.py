"""Softmax, L1 and the search for C beside their peers, in seconds to the same true gap.

Each peer runs at ever tighter tolerances, and is timed at the first that reaches the gap. hpcopt is
timed at such a setting too, and also to its proof of that gap.
"""

import gzip
import time
import warnings
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.special import logsumexp
from sklearn import linear_model
from sklearn.model_selection import StratifiedKFold

import hpcopt
from benchmarks.common import arrays, imdb, median_seconds, parse_options, report, title

FASHION = Path("/usr/share/datasets/fashion-mnist")


def loosest(fit, gap_of, tolerances, gap, repeats, limit=np.inf):
    """The seconds at the first tolerance that is enough, else the longest that was not, as text."""
    for tolerance in tolerances:
        start = time.perf_counter()
        model = fit(tolerance)
        seconds = time.perf_counter() - start
        print(f"  tolerance {tolerance:.1e}: {seconds:.2f} s, gap {gap_of(model):.1e}", flush=True)
        if gap_of(model) <= gap:
            more = [median_seconds(lambda t=tolerance: fit(t), 1) for _ in range(repeats - 1)]
            return float(np.median([seconds, *more])), ""
        if seconds > limit:
            break
    return seconds, "over "


def race(name, ours, peers, value_of, gap, options, peer_repeats=None):
    """`ours` takes a gap to prove. A peer is a fit and its tolerances."""
    optimum = value_of(ours(gap / 100))

    def gap_of(model):
        return float(np.max(value_of(model) / optimum - 1))

    proved = median_seconds(lambda: ours(gap), options.repeats)
    reached, over = loosest(ours, gap_of, gap * 10.0 ** np.arange(5, -1, -1), gap, options.repeats)
    assert not over, f"hpcopt did not reach the gap on {name}"
    times = {}
    for peer, (fit, tolerances) in peers.items():
        print(name, peer, flush=True)
        limit = min([np.inf, *(seconds for seconds, over in times.values() if not over)])
        times[peer] = loosest(fit, gap_of, tolerances, gap, peer_repeats or options.repeats, limit)
    best, over = min(times.values())
    assert not (options.quick and over), f"the peers of {name} minimise something else"
    listed = "; ".join(f"{peer} {over}{seconds:.3g}" for peer, (seconds, over) in times.items())
    return [name, f"{reached:.3g}", f"{proved:.3g}", listed, f"{over}{best / reached:.1f}"]


def fashion(quick):
    if quick:
        x = np.random.default_rng(0).random((500, 20))
        return x, x[:, :4].argmax(axis=1)
    images, labels = (
        np.frombuffer(gzip.decompress((FASHION / f"train-{name}-ubyte.gz").read_bytes()), np.uint8)
        for name in ("images-idx3", "labels-idx1")
    )
    return images[16:].reshape(-1, 784) / 255, labels[8:]


def softmax(options):
    (x, y), c = fashion(options.quick), 0.1

    def value_of(model):
        w = model.coef_.astype(np.float64)
        scores = x @ w.T + model.intercept_
        return (
            np.square(w).sum() / 2 + c * (logsumexp(scores, 1) - scores[np.arange(len(y)), y]).sum()
        )

    def theirs(solver, rows):
        peer = linear_model.LogisticRegression
        return lambda tol: peer(C=c, solver=solver, tol=tol, max_iter=10**4).fit(rows, y)

    single = x.astype(np.float32)
    tolerances = 2e-4 / 2.0 ** np.arange(14)
    peers = {
        "newton-cg in float32": (theirs("newton-cg", single), tolerances),
        "newton-cg": (theirs("newton-cg", x), tolerances),
        "lbfgs": (theirs("lbfgs", x), tolerances),
    }

    def ours(gap):
        return hpcopt.LogisticRegression(C=c, gap=gap, n_jobs=options.cores).fit(x, y)

    return [race("Softmax, Fashion-MNIST", ours, peers, value_of, 1e-4, options, 1)]


def lasso_on(name, options):
    from liblinear.liblinearutil import parameter, problem, train

    x, y = arrays(name, options.scale)
    rows = problem(y, sp.csr_matrix(x))

    def theirs(threads):
        def fit(tolerance):
            model = train(rows, parameter(f"-q -s 6 -e {tolerance:.20f} {threads}"))
            w = np.ctypeslib.as_array(model.w, (model.nr_feature,)) * model.label[0]
            return np.pad(w, (0, x.shape[1] - w.size))

        return fit, 0.004 / 2.0 ** np.arange(16)

    def ours(gap):
        model = hpcopt.LogisticRegression(
            l1_ratio=1, fit_intercept=False, gap=gap, n_jobs=options.cores
        )
        return model.fit(x, y).coef_[0]

    def value_of(w):
        return abs(w).sum() + np.logaddexp(0, -y * (x @ w)).sum()

    peers = {"-s 6 -m": theirs(f"-m {options.cores}"), "-s 6": theirs("")}
    return race(f"L1 logistic, {title(name)}", ours, peers, value_of, 1e-6, options)


def lasso(options):
    return [lasso_on(name, options) for name in [*([] if options.quick else imdb()), "text"]]


def search(options):
    name = "text" if options.quick else [*imdb(), "text"][0]
    x, y = arrays(name, min(options.scale, 0.05))
    cs = np.logspace(-4, 4, 10)[:: 5 if options.quick else 1]
    folds = list(StratifiedKFold(5).split(x, y))
    alike = {"Cs": cs, "cv": folds, "use_legacy_attributes": False, "n_jobs": options.cores}

    def value_of(model):
        """Of every fold at every C."""
        values = np.empty((len(folds), cs.size))
        for fold, (trained, _) in enumerate(folds):
            path = model.coefs_paths_[fold, 0, :, 0].T
            margins = (y[:, None] * (x @ path[:-1] + path[-1]))[trained]
            values[fold] = np.square(path[:-1]).sum(0) / 2 + cs * np.logaddexp(0, -margins).sum(0)
        return values

    def theirs(solver):
        def fit(tol):
            return linear_model.LogisticRegressionCV(
                solver=solver, tol=tol, max_iter=10**4, **alike
            ).fit(x, y)

        return fit, 1e-6 / 4.0 ** np.arange(8)

    def ours(gap):
        return hpcopt.LogisticRegressionCV(gap=gap, **alike).fit(x, y)

    peers = {solver: theirs(solver) for solver in ("newton-cg", "lbfgs")}
    return [race(f"Search for C, {title(name)}", ours, peers, value_of, 1e-6, options, 1)]


RACES = {"softmax": softmax, "lasso": lasso, "search": search}


def main():
    options = parse_options(
        __doc__,
        lambda parser: parser.add_argument("--only", nargs="+", choices=RACES, default=RACES),
    )
    warnings.simplefilter("ignore")
    rows = [row for name in options.only for row in RACES[name](options)]
    report("linear-models", ["Problem", "hpcopt", "with proof", "Peers", "Lead"], rows)


if __name__ == "__main__":
    main()
