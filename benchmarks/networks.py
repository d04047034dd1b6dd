"""Networks: the thesis's experiments on PELS, and a race with scikit-learn's MLPClassifier."""

import os
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn import datasets, neural_network
from sklearn.model_selection import train_test_split

from benchmarks.common import parse_options, report
from hpcopt.backends.mpi.backend import MpiBackend
from hpcopt.networks.fit import fit_network
from hpcopt.networks.problem import NetworkProblem
from hpcopt.optimize.driver import Monitor
from hpcopt.optimize.options import SolverOptions
from hpcopt.optimize.solve import SolveContext
from hpcopt.optimize.stopping import StopRules
from hpcopt.parallel.communicator import Communicator
from hpcopt.parallel.threads import start_workers

TABLES = Path(os.environ.get("HPCOPT_REFERENCE", "."), "data/tables")
TARGET, MOST_ITERATIONS = 1e-3, 400  # The target is a share of the first loss.
NEAR = 1.1  # A run counts as having reached a plateau when it is within this factor of it.
SEARCHES = {"PELS": {"line_search": "pels"}} | {
    f"c2={c2}": {"line_search": "wolfe", "wolfe_curvature": c2} for c2 in (0.9, 0.1)
}


def fit(x, y, problem, settings, rules, target, cores):
    """The model and the trace, stopped at an objective of `target(the first objective)`."""
    seen = []

    def is_there():
        return seen[-1].objective <= target(seen[0].objective)

    with start_workers(Communicator(), cores) as workers:
        data = MpiBackend(workers).load_arrays(x, y.astype(float))
        monitor = Monitor([lambda progress, _: seen.append(progress)], has_had_enough=is_there)
        return fit_network(data, problem, settings, rules, SolveContext(monitor)).model, seen


def mnist(quick):
    if quick:
        x, y = datasets.load_digits(return_X_y=True)
        return x[:300] / 16, y[:300]
    table = np.loadtxt(TABLES / "mnist_5k.csv.gz", delimiter=",")
    return table[:, :-1] / 255, table[:, -1].astype(int)


def thesis_data(quick):
    """With the layers of its table 5.1."""

    def standardised(x):
        return (x - x.mean(axis=0)) / x.std(axis=0)

    x, y = datasets.load_iris(return_X_y=True)
    if not quick:
        x, y = np.hsplit(np.loadtxt(TABLES / "iris.csv", delimiter=","), [4])
    yield "Iris", standardised(x), y.ravel(), (16, 8)
    if not quick:
        table = pd.read_csv(TABLES / "parkinsons.data", index_col=0)
        y = table.pop("status").to_numpy()
        yield "Parkinsons", standardised(table.to_numpy()), y, (32,)
        yield "MNIST, 500 rows", *(part[::10] for part in mnist(quick)), (256, 64)


def to_a_common_loss(x, y, problem, solver, seed, options):
    """Each search's iterations and seconds to a loss that all reach, and whether it ended short."""
    rules, traces = StopRules(tol=0, max_iter=20 if options.quick else MOST_ITERATIONS), []
    for search in SEARCHES.values():
        how = problem, SolverOptions(solver, preconditioner="none", seed=seed, **search), rules
        traces.append(fit(x, y, *how, lambda first: TARGET * first, options.cores)[1])
    target, ends = TARGET * traces[0][0].objective, [trace[-1].objective for trace in traces]
    level = target if max(ends) <= target else NEAR * max(ends)
    firsts = (next(line for line in trace[1:] if line.objective <= level) for trace in traces)
    return [
        (line.iteration, line.seconds, end > target) for line, end in zip(firsts, ends, strict=True)
    ]


def thesis(options):
    """Sigmoid layers, the squared loss on a softmax, and no penalty or preconditioner."""
    rows, seeds = [], range(options.repeats)
    for name, x, y, hidden in thesis_data(options.quick):
        problem = NetworkProblem(
            lambda_=0.0, hidden=hidden, activation="sigmoid", squares_probabilities=True
        )
        for solver in "lbfgs", "ncg":
            runs = np.array([to_a_common_loss(x, y, problem, solver, s, options) for s in seeds])
            cells = (f"{n:.0f} in {seconds:.2g} s" for n, seconds, _ in np.median(runs, axis=0))
            ratios = np.median(runs[:, 1:, 0] / runs[:, :1, 0], axis=0)
            saving = ", ".join(f"{ratio:.2f}" for ratio in ratios)
            short = ", ".join(f"{count:.0f}" for count in runs[:, :, 2].sum(axis=0))
            rows.append([name, solver, *cells, saving, short])
            print(rows[-1], flush=True)
    header = ["Data", "Solver", *SEARCHES, "PELS's saving", "Ended short"]
    report("networks-thesis", header, rows)


def race(options):
    """To the training loss at which the peer ends, with its defaults for all that is not named."""
    x, test_x, y, test_y = train_test_split(*mnist(options.quick), test_size=0.2, random_state=0)
    rows, hidden = [], (16,) if options.quick else (256, 64)
    for alpha in [1.0] if options.quick else [1e-4, 1.0]:
        runs = []
        for seed in range(options.repeats):
            peer = neural_network.MLPClassifier(
                hidden, "tanh", solver="lbfgs", alpha=alpha, random_state=seed
            )
            times = []
            for rows_in in x.astype(np.float32), x:
                start = time.perf_counter()
                peer.fit(rows_in, y)
                times.append(time.perf_counter() - start)
            time.sleep(0.2)  # Its BLAS threads spin on for a while.
            problem = NetworkProblem(lambda_=alpha / len(y), hidden=hidden)
            rules = StopRules(tol=0, max_iter=500)
            how = problem, SolverOptions(seed=seed), rules
            model, (*_, end) = fit(x, y, *how, lambda _, peer=peer: peer.loss_, options.cores)
            assert options.quick or end.objective <= peer.loss_
            accuracy = np.mean(model.predict(test_x) == test_y)
            runs.append([end.seconds, min(times), accuracy, peer.score(test_x, test_y)])
        ours, theirs, *accuracies = np.median(runs, axis=0)
        times = f"{ours:.3g}", f"{theirs:.3g}", f"{theirs / ours:.1f}"
        rows.append([alpha, *times, *(f"{share:.1%}" for share in accuracies)])
    header = ["alpha", "hpcopt", "scikit-learn", "Lead", "Held out: hpcopt", "scikit-learn"]
    report("networks-race", header, rows)


if __name__ == "__main__":
    parts = {"race": race, "thesis": thesis}
    options = parse_options(
        __doc__, lambda p: p.add_argument("--only", nargs="+", choices=parts, default=parts)
    )
    warnings.simplefilter("ignore")
    for name in options.only:
        parts[name](options)
