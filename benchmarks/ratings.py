"""Matrix factorisation: beside cmfrec and MLlib, ALS-NCG against ALS, HAMSI, and scaling."""

import importlib.util
import os
import time
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from benchmarks.common import data_file, parse_options, report, train
from hpcopt.backends.mpi.backend import MpiBackend
from hpcopt.backends.spark import mllib
from hpcopt.comparison.subjects import RatingsTable, Task
from hpcopt.factors.fit import fit_factors
from hpcopt.factors.incremental.hamsi import published_step
from hpcopt.factors.incremental.subsets import SCHEMES
from hpcopt.factors.loading import load_ratings
from hpcopt.factors.problem import Factorisation
from hpcopt.io.options import ReadOptions
from hpcopt.optimize.options import SolverOptions
from hpcopt.optimize.stopping import StopReason, StopRules
from hpcopt.parallel.communicator import Communicator
from hpcopt.parallel.threads import start_workers

FACTORS, LAMBDA, HOLDOUT = 50, 0.05, 0.1
WITHIN = 0.01  # of the least objective that anyone reaches
ITERATIONS = [2, 3, 4, 6, 8, 11, 15, 20, 28, 40, 56, 80]
SAME_ITERATIONS = 20


def real_data():
    folder = Path(os.environ.get("HPCOPT_REFERENCE", "."), "data/ratings")
    paths = folder / "ml-latest-small/ratings.csv.gz", folder / "jester1.csv.gz"
    return {
        name: path
        for name, path in zip(("MovieLens", "Jester"), paths, strict=True)
        if path.exists()
    }


def all_data(options):
    return {"ratings": data_file("ratings", options.scale)} | ({} if options.quick else real_data())


def factorize(path, *flags, ranks=1):
    return train(path, *flags, ranks=ranks, command="factorize")


def rivals(table, options, spark):
    """Each peer's fit, which takes a count of iterations and gives the two tables of factors."""
    k, lambda_, fits = table.problem.factors, table.problem.lambda_, {}
    if importlib.util.find_spec("cmfrec"):
        fits = {
            f"cmfrec, {n} CG steps": partial(cmfrec, table, options, max_cg_steps=n) for n in (3, 6)
        }
        fits["cmfrec, Cholesky"] = partial(cmfrec, table, options, use_cg=False)
    else:  # It takes minutes to build, so no extra has it.
        print("cmfrec is not installed, and is left out: pip install cmfrec")
    if spark:
        frame = mllib.ratings_frame(spark, table.users, table.items, table.values)
        fits["MLlib"] = partial(mllib.fit_als, frame, k, lambda_, None)
        fits["MLlib"](1)
    return fits


def cmfrec(table, options, iterations, **solves):
    from cmfrec import CMF

    same = {"k": table.problem.factors, "lambda_": table.problem.lambda_, "scale_lam": True}
    same |= {"center": False, "user_bias": False, "item_bias": False}
    quickly = {"nthreads": options.cores, "use_float": True, "finalize_chol": False}
    quickly |= {"precompute_for_predictions": False, "verbose": False}
    x = sp.coo_matrix((table.values, (table.users, table.items)))
    model = CMF(niter=iterations, **same, **quickly, **solves).fit(x)
    return [model.A_.astype(np.float64), model.B_.astype(np.float64)]


def mllib_session(options):
    return nullcontext() if options.quick else mllib.mllib_session(options.cores)


def split(path, factors, lambda_, options):
    """The ratings for the peers, and the flags that give hpcopt the same problem and split."""
    problem = {"factors": factors, "lambda_": lambda_}
    task = Task(str(path), problem, reading={}, cores=options.cores, holdout=HOLDOUT)
    return RatingsTable(task), ("--factors", factors, "--lambda", lambda_, "--holdout", HOLDOUT)


def climb(fit, table, target, limit):
    """The first fit that reaches the target, or the last that did not within `limit` seconds."""
    for iterations in ITERATIONS:
        start = time.perf_counter()
        tables = fit(iterations)
        found = {"seconds": time.perf_counter() - start} | table.judge(tables)
        print(
            f"  {iterations}: {found['seconds']:.2f} s, {found['objective'] / target:.4f}",
            flush=True,
        )
        if found["objective"] <= target or found["seconds"] > limit:
            break
    return found | {"over": "over " * (found["objective"] > target)}


def peers(options):
    rows = []
    with mllib_session(options) as spark:
        for name, path in reversed(all_data(options).items()):
            table, flags = split(path, 3 if options.quick else FACTORS, LAMBDA, options)
            ours = factorize(path, *flags, "--max-iter", 40)
            target = ours["objective"] * (1 + WITHIN)
            line = next(line for line in ours["trace"] if line["objective"] <= target)
            rows.append([name, "hpcopt", f"{line['seconds']:.3g}", ""])
            for peer, fit in rivals(table, options, spark).items():
                print(name, peer, flush=True)
                limit = max(options.patience * line["seconds"], 60 if options.quick else 2)
                found = climb(fit, table, target, limit * (2 if peer == "MLlib" else 1))
                assert not (options.quick and found["over"]), f"{peer} minimises something else"
                seconds, lead = (
                    f"{found['over']}{found['seconds'] / by:.3g}" for by in (1, line["seconds"])
                )
                rows.append([name, peer, seconds, lead])
    report("ratings-peers", ["Data", "Trainer", "Seconds", "hpcopt's lead"], rows)


def accuracy(options):
    """Held-out RMSE after the same iterations of ALS, and at hpcopt's default stop."""
    rows, names = [], []
    with mllib_session(options) as spark:
        for name, path in reversed(all_data(options).items()):
            for settings in [(3, 0.1)] if options.quick else [(10, 0.1), (FACTORS, LAMBDA)]:
                table, flags = split(path, *settings, options)
                als = "--solver", "als", "--tol", 0, "--max-iter", SAME_ITERATIONS
                found = [factorize(path, *flags, *more) for more in (als, ())]
                fits = rivals(table, options, spark)
                names = [peer for peer in fits if "6" not in peer]
                found += [table.judge(fits[peer](SAME_ITERATIONS)) for peer in names]
                least = min(one["objective"] for one in found)
                cells = (
                    f"{one['test']['rmse']:.4f} ({one['objective'] / least:.3f})" for one in found
                )
                rows.append([name, "{}, {}".format(*settings), *cells])
                print(rows[-1], flush=True)
    report("ratings-accuracy", ["Data", "Factors, λ", "`als`", "`auto`", *names], rows)


def loaded(options, scale):
    """Each data set's name and ratings, with the workload at that scale."""
    paths = {f"ratings at {scale:g}": data_file("ratings", min(scale, options.scale))}
    with start_workers(Communicator(), options.cores) as workers:
        for name, path in (({} if options.quick else real_data()) | paths).items():
            yield name, load_ratings(MpiBackend(workers), str(path), ReadOptions())[0]


def acceleration(options):
    """Seconds until the gradient norm is a share of the first, from the same starts."""
    rows, problem = [], Factorisation(3 if options.quick else 10, LAMBDA)
    for name, ratings in loaded(options, 0.01):
        for tol in [1e-2] if options.quick else [1e-5, 1e-7]:
            runs, rules = [], StopRules(tol=tol, max_iter=10**5)
            for seed in range(1 if options.quick else 5):
                fast = fit_factors(
                    ratings, problem, SolverOptions("als-ncg", seed=seed), rules
                ).progress
                patient = replace(rules, max_time=options.patience * fast.seconds)
                slow = fit_factors(ratings, problem, SolverOptions("als", seed=seed), patient)
                ratio = slow.progress.seconds / fast.seconds
                runs.append((ratio, not slow.reason.converged, fast.iteration, fast.seconds))
            ratio, is_cut_off, *_ = sorted(runs)[len(runs) // 2]
            medians = (f"{value:.3g}" for value in np.median(runs, axis=0)[2:])
            rows.append([name, f"{tol:g}", *medians, f"{'over ' * is_cut_off}{ratio:.1f}"])
            print(rows[-1], flush=True)
    header = ["Data", "Tolerance", "ALS-NCG's iterations", "Its seconds", "Its lead over ALS"]
    report("als-ncg", header, rows)


def rmse_after_equal_time(ratings, options, solver, **settings):
    """The training RMSE without a penalty, and the threads' imbalance."""
    seconds = 0.05 if options.quick else 1 + 2e-6 * ratings.size
    problem, rules = (
        Factorisation(3 if options.quick else FACTORS, 0.0),
        StopRules(None, 0, 10**6, seconds),
    )
    fit = fit_factors(ratings, problem, SolverOptions(solver, **settings), rules)
    rmse = np.inf if fit.reason is StopReason.DIVERGED else fit.facts["train_rmse"]
    return rmse, fit.facts.get("imbalance")


def hamsi_as_published(options):
    """The paper's table 1: its two methods on each scheme, at the best multiple of its steps."""
    rows, solvers = [], ("hamsi", "minibatch-gd")
    for name, ratings in loaded(options, 0.1):
        if name == "Jester":  # The paper's data is MovieLens, which is far sparser.
            continue

        def rmse(solver, scheme, factor, ratings=ratings):
            step = factor * published_step(ratings.size)
            settings = {"variant": "paper", "scheme": scheme, "step_size": step}
            return rmse_after_equal_time(ratings, options, solver, **settings)

        factors = [
            min([10, 3, 1, 0.3, 0.1], key=lambda factor: rmse(solver, "strata-b", factor)[0])
            for solver in solvers
        ]
        print(name, dict(zip(solvers, factors, strict=True)))
        for scheme in SCHEMES:
            found = [rmse(solver, scheme, k) for solver, k in zip(solvers, factors, strict=True)]
            rows.append(
                [name, scheme, *(f"{error:.3f}" for error, _ in found), f"{found[0][1]:.2f}"]
            )
    report("hamsi-paper", ["Data", "Scheme", "HAMSI", "Mini-batch descent", "Imbalance"], rows)


def hamsi(options):
    """hpcopt's own forms of both methods, beside ALS."""
    solvers = ["hamsi", "minibatch-gd", "auto"]
    rows = [
        [name, *(f"{rmse_after_equal_time(ratings, options, solver)[0]:.3f}" for solver in solvers)]
        for name, ratings in loaded(options, 0.1)
    ]
    report("hamsi", ["Data", *(f"`{solver}`" for solver in solvers)], rows)


def scaling(options):
    rows = []
    for scale, ranks in (
        [(0.01, 2)] if options.quick else [(0.1, 2), (1, 1), (1, 2), (1, 4), (1, 8)]
    ):
        flags = "--factors", 3 if options.quick else FACTORS, "--threads", 1, "--max-iter", 3
        run = factorize(data_file("ratings", scale), *flags, ranks=ranks)
        each = (run["solve_seconds"] - run["trace"][0]["seconds"]) / 3
        rows.append(
            [f"{run['ratings']:,}", ranks, f"{each:.3g}", round(run["peak_rss_bytes"] / 1e6)]
        )
    report(
        "ratings-scaling",
        ["Ratings", "Ranks", "Seconds an iteration", "MB in the largest rank"],
        rows,
    )


PARTS = {
    part.__name__: part
    for part in (peers, accuracy, acceleration, hamsi_as_published, hamsi, scaling)
}


def add_options(parser):
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument(
        "--patience", type=float, default=5, help="stop a rival at this many times our time"
    )


if __name__ == "__main__":
    options = parse_options(__doc__, add_options)
    for name in options.only:
        PARTS[name](options)
