"""Matrix factorisation: beside cmfrec and MLlib, ALS-NCG against ALS, HAMSI, and scaling."""

import importlib.util
import os
import statistics
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from benchmarks.common import data_file, parse_options, report, title, train
from hpcopt.comparing.subjects import RatingsTable
from hpcopt.objectives.subsets import SCHEMES
from hpcopt.spark import mllib

FACTORS, LAMBDA, HOLDOUT = 50, 0.05, 0.1
WITHIN = 0.01  # of the least objective that anyone reaches
ITERATIONS = [2, 3, 4, 6, 8, 11, 15, 20, 28, 40, 56, 80]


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


def cmfrec_fits(table, options):
    if not importlib.util.find_spec("cmfrec"):  # It takes minutes to build, so no extra has it.
        print("cmfrec is not installed, and is left out: pip install cmfrec")
        return {}
    from cmfrec import CMF

    x = sp.coo_matrix((table.values, (table.users, table.items)))
    same = {"k": table.problem.factors, "lambda_": LAMBDA, "scale_lam": True, "center": False}
    same |= {"user_bias": False, "item_bias": False, "nthreads": options.cores, "use_float": True}
    same |= {"finalize_chol": False, "precompute_for_predictions": False, "verbose": False}

    def fit(iterations, **solves):
        model = CMF(niter=iterations, **same, **solves).fit(x)
        return [model.A_.astype(np.float64), model.B_.astype(np.float64)]

    fits = {f"cmfrec, {n} CG steps": lambda k, n=n: fit(k, max_cg_steps=n) for n in (3, 6)}
    return fits | {"cmfrec, Cholesky": lambda k: fit(k, use_cg=False)}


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
    rows, k = [], 3 if options.quick else FACTORS
    with ExitStack() as stack:
        spark = None if options.quick else stack.enter_context(mllib.mllib_session(options.cores))
        for name, path in reversed(all_data(options).items()):
            task = {
                "data": str(path),
                "test": None,
                "holdout": HOLDOUT,
                "reading": {},
                "cores": options.cores,
            }
            table = RatingsTable(task | {"problem": {"factors": k, "lambda_": LAMBDA}})
            flags = "--factors", k, "--lambda", LAMBDA, "--holdout", HOLDOUT, "--trace-test"
            ours = factorize(path, *flags, "--max-iter", 40)
            target = ours["objective"] * (1 + WITHIN)
            line = next(line for line in ours["trace"] if line["objective"] <= target)
            rmse = f"{line['test']['rmse']:.4f}; {ours['test']['rmse']:.4f} at its end"
            rows.append([name, "hpcopt", f"{line['seconds']:.3g}", "", rmse])
            fits = cmfrec_fits(table, options)
            if spark:
                frame = mllib.ratings_frame(spark, table.users, table.items, table.values)
                fits["MLlib"] = lambda iterations, frame=frame: mllib.fit_als(
                    frame, k, LAMBDA, None, iterations
                )
                fits["MLlib"](1)
            for peer, fit in fits.items():
                print(name, peer, flush=True)
                limit = max(options.patience * line["seconds"], 60 if options.quick else 2)
                found = climb(fit, table, target, limit * (2 if peer == "MLlib" else 1))
                assert not (options.quick and found["over"]), f"{peer} minimises something else"
                seconds, lead = (
                    f"{found['over']}{found['seconds'] / by:.3g}" for by in (1, line["seconds"])
                )
                rows.append([name, peer, seconds, lead, f"{found['test']['rmse']:.4f}"])
    report("ratings-peers", ["Data", "Trainer", "Seconds", "hpcopt's lead", "Held-out RMSE"], rows)


def acceleration(options):
    """Seconds until the gradient norm is 1e-6 of the first, from the same starts."""
    rows, seeds = [], range(1 if options.quick else 5)
    cases = {"ratings, a fiftieth": data_file("ratings", min(0.02, options.scale))}
    for name, path in (cases | ({} if options.quick else real_data())).items():
        flags = (
            "--factors",
            3 if options.quick else 10,
            "--lambda",
            LAMBDA,
            "--tol",
            1e-6,
            "--max-iter",
            20 if options.quick else 10**5,
        )
        ratios, fast, over = [], [], ""
        for seed in seeds:
            fast.append(factorize(path, *flags, "--seed", seed, "--solver", "als-ncg"))
            limit = options.patience * fast[-1]["solve_seconds"]
            slow = factorize(path, *flags, "--seed", seed, "--solver", "als", "--max-time", limit)
            ratios.append(
                (slow["solve_seconds"] / fast[-1]["solve_seconds"], not slow["converged"])
            )
        ratio, over = sorted(ratios)[len(ratios) // 2]
        medians = (
            statistics.median(run[key] for run in fast) for key in ("iterations", "solve_seconds")
        )
        rows.append([name, *(f"{value:.3g}" for value in medians), f"{'over ' * over}{ratio:.1f}"])
    report(
        "als-ncg",
        ["Data", "ALS-NCG's iterations", "Its seconds", "ALS takes this many times as long"],
        rows,
    )


def incremental(options):
    """Training RMSE without a penalty, after equal time."""
    path, seconds = real_data().get("Jester") or data_file("ratings", 0.1), options.seconds
    if options.quick:
        path, seconds = data_file("ratings", options.scale), 0.05
    paths = {title(path): path} | (
        {} if options.quick else {"ratings, a fifth": data_file("ratings", 0.2)}
    )
    rows = []
    for name, path in paths.items():
        flags = (
            "--factors",
            3 if options.quick else FACTORS,
            "--lambda",
            0,
            "--tol",
            0,
            "--max-iter",
            10**6,
        )
        flags += "--max-time", seconds, "--threads", options.cores

        def rmse(*more, path=path, flags=flags):
            return factorize(path, *flags, *more)

        for scheme in SCHEMES[4 * options.quick :]:
            ours, theirs = (
                rmse("--scheme", scheme, "--solver", s) for s in ("hamsi", "minibatch-gd")
            )
            cells = ours["train_rmse"], theirs["train_rmse"], ours["imbalance"]
            rows.append([name, scheme, *(f"{value:.4f}" for value in cells)])
        if not options.quick:
            stochastic = (
                rmse("--schedule", "stochastic", "--solver", s) for s in ("hamsi", "minibatch-gd")
            )
            rows.append(
                [
                    name,
                    "strata-b, stochastic",
                    *(f"{run['train_rmse']:.4f}" for run in stochastic),
                    "",
                ]
            )
            tuned = min(
                rmse("--solver", "minibatch-gd", "--subsets", count, "--step-size", step)[
                    "train_rmse"
                ]
                for count in (4, 16, 64)
                for step in (1e-4, 1e-3)
            )
            rows.append([name, "strata-b, best of 6 subsets and steps", "", f"{tuned:.4f}", ""])
    report("hamsi", ["Data", "Scheme", "HAMSI", "Mini-batch descent", "Imbalance"], rows)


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


PARTS = {part.__name__: part for part in (peers, acceleration, incremental, scaling)}


def add_options(parser):
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument(
        "--patience", type=float, default=5, help="stop a rival at this many times our time"
    )
    parser.add_argument("--seconds", type=float, default=3, help="for each incremental method")


if __name__ == "__main__":
    options = parse_options(__doc__, add_options)
    for name in options.only:
        PARTS[name](options)
