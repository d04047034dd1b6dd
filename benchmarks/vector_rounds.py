"""The rounds that FADL and its rivals need. These are counts, so ranks may outnumber the cores.

First to a true gap of 1e-6 on 8 ranks; then to 99.9% of the final AUPRC as the ranks go up.
"""

import json
import sys
from dataclasses import replace

from benchmarks.common import (
    data_file,
    first_within,
    imdb,
    parse_options,
    python,
    report,
    run,
    title,
    train,
)

METHODS = {
    "FADL": {"solver": "fadl"},
    "FADL, SGD start": {"solver": "fadl", "warm_start": "sgd"},
    "TERA": {"solver": "tera"},
    "TERA, cold start": {"solver": "tera", "warm_start": "none"},
    "L-BFGS, preconditioned": {"solver": "lbfgs"},
    "mixed-lbfgs": {"solver": "mixed-lbfgs"},
    "FADL of the paper": {"solver": "fadl", "subspace": 0},
    "ADMM": {"solver": "admm"},
    "CoCoA": {"solver": "cocoa"},
    "DANE": {"solver": "dane"},
}
SLOW = ["TERA, cold start", "FADL of the paper", "ADMM", "CoCoA", "DANE"]
BY_RANKS = ["FADL", "FADL of the paper", "TERA", "ADMM", "CoCoA", "DANE"]
_MOST_ROUNDS = 200


def flags(method):
    return [f"--{name.replace('_', '-')}={value}" for name, value in METHODS[method].items()]


def rounds_to_gap(name, c, methods, options):
    store = data_file(name, options.scale)
    optimum = train(store, "-c", c, "--gap", 1e-9, ranks=options.cores)["objective"]
    cells = {}
    for method in methods:
        limit = ["--max-iter", 60] * (method in SLOW)
        summary = train(store, "-c", c, *flags(method), *limit, ranks=2 if options.quick else 8)
        line = first_within(summary, optimum)
        cells[method] = (
            line["comm_vector_rounds"] if line else f"over {summary['comm_vector_rounds']}"
        )
    return cells


def rounds_to_auprc(store):
    """Runs on every rank, and scores the held-out rows after each iteration."""
    from mpi4py import MPI

    from hpcopt.backends.mpi.backend import MpiBackend
    from hpcopt.linear.fit import fit_linear
    from hpcopt.linear.problem import LinearProblem
    from hpcopt.optimize.driver import Monitor
    from hpcopt.optimize.options import SolverOptions
    from hpcopt.optimize.solve import SolveContext
    from hpcopt.optimize.stopping import StopReason, StopRules
    from hpcopt.parallel.communicator import Communicator
    from hpcopt.parallel.threads import start_workers
    from hpcopt.supervised.held_out import scorer
    from hpcopt.supervised.label_map import classes_of

    with start_workers(Communicator(MPI.COMM_WORLD), 1) as workers:
        comm = workers.comm
        data, test = MpiBackend(workers).load(store).hold_out(0.2, 0)
        score = scorer(test, classes_of(data))

        def fit(settings, monitor):
            return fit_linear(
                data.copy(),
                LinearProblem(),
                settings,
                StopRules(1e-9),
                SolveContext(monitor),
            )

        def auprc(model):
            return score(model)["auprc"]

        final = fit(SolverOptions(), Monitor()).model
        enough = 0.999 * auprc(final)

        def rounds(method):
            found = []

            def callback(progress, point):
                weights = point.objective.space.whole(point.w)[None]
                if progress.comm_vector_rounds > _MOST_ROUNDS:
                    found.append(f"over {_MOST_ROUNDS}")
                elif auprc(replace(final, weights=weights)) >= enough:
                    found.append(progress.comm_vector_rounds)

            fit(
                SolverOptions(**METHODS[method]),
                Monitor([callback], lambda: found and StopReason.INTERRUPTED),
            )
            return found[0] if found else "never"

        cells = [rounds(method) for method in BY_RANKS]
    if comm.is_root:
        print(json.dumps(cells))


def main():
    options = parse_options(__doc__)
    quick_ones = [method for method in METHODS if method not in SLOW]
    cases = [("text", 1, ["FADL", "TERA"])]
    if not options.quick:
        cases = [(name, c, list(METHODS)) for name in imdb() for c in (1, 100)]
        cases += [("text", 1, [*quick_ones, SLOW[0]]), ("clicks", 1, quick_ones)]
    columns = {f"{title(case[0])}, C={case[1]}": rounds_to_gap(*case, options) for case in cases}
    rows = [[method, *(cells.get(method, "") for cells in columns.values())] for method in METHODS]
    report("rounds-to-gap", ["Vector rounds on 8 ranks", *columns], rows)

    store = data_file("text", min(0.1, options.scale))
    rows = [
        [
            ranks,
            *json.loads(run(python("-m", "benchmarks.vector_rounds", "rank", store, ranks=ranks))),
        ]
        for ranks in ([2] if options.quick else [2, 4, 8, 16, 32])
    ]
    report("rounds-to-auprc", ["Ranks", *BY_RANKS], rows)


if __name__ == "__main__":
    rounds_to_auprc(sys.argv[2]) if sys.argv[1:2] == ["rank"] else main()
