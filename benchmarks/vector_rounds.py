"""The model-sized rounds that FADL and its rivals need, on a grid of data and losses.

These are counts, so the partitions are threads of one process, and may outnumber the cores.
"""

import itertools
import logging
from dataclasses import replace

from benchmarks.common import arrays, fit_in_process, imdb, parse_options, report, title
from hpcopt.backends.mpi.backend import MpiBackend
from hpcopt.linear.problem import LinearProblem
from hpcopt.optimize.driver import Monitor
from hpcopt.parallel.communicator import Communicator
from hpcopt.parallel.threads import Threads, Workers
from hpcopt.supervised.held_out import scorer

METHODS = {
    "FADL": {"solver": "fadl"},
    "FADL as published": {"solver": "fadl", "variant": "paper"},
    "TERA": {"solver": "tera"},
    "mixed-lbfgs": {"solver": "mixed-lbfgs"},
    "ADMM": {"solver": "admm", "warm_start": "sgd"},
    "CoCoA": {"solver": "cocoa"},
    "DANE": {"solver": "dane"},
}
LOSSES = "logistic", "squared-hinge"
_MOST_ROUNDS = {"TERA": 2000, "FADL": 200, "mixed-lbfgs": 400}
_MOST_RIVALS_ROUNDS = 100


def flags(method):
    return [f"--{name.replace('_', '-')}={value}" for name, value in METHODS[method].items()]


def rounds_until(is_there, x, y, problem, method, partitions):
    """The rounds after which `is_there(progress, point)` first holds."""
    most, found = _MOST_ROUNDS.get(method, _MOST_RIVALS_ROUNDS), []

    def callback(progress, point):
        if is_there(progress, point):
            found.append(progress.comm_vector_rounds)
        elif progress.comm_vector_rounds > most:
            found.append(f"over {most}")

    monitor = Monitor([callback], has_had_enough=lambda: bool(found))
    fit_in_process(x, y, problem, partitions, monitor, **METHODS[method])
    return found[0] if found else "never"


def to_the_gap(options):
    """To a true gap of 1e-6 on 8 partitions. `clicks` has a tenth of its size."""
    sources = [("text", options.scale), ("clicks", 0.1 * options.scale)]
    sources = sources[:1] if options.quick else [*((name, 1) for name in imdb()), *sources]
    methods, rows = list(METHODS)[:4], []
    for (name, scale), loss in itertools.product(sources, LOSSES):
        (x, y), problem = arrays(name, scale), LinearProblem(loss)
        enough = (1 + 1e-6) * fit_in_process(x, y, problem, gap=1e-9).progress.objective

        def is_there(progress, point, enough=enough):
            return progress.objective <= enough

        counts = [rounds_until(is_there, x, y, problem, method, 8) for method in methods]
        rows.append([title(name), loss, *counts])
    report("rounds-to-gap", ["Data", "Loss", *methods], rows)


def to_the_auprc(options):
    """The paper's own measure: to 99.9% of the final held-out AUPRC, with the squared hinge."""
    x, y = arrays("text", 0.1 * options.scale)
    cut, problem, rows = len(y) * 4 // 5, LinearProblem("squared-hinge"), []
    test = MpiBackend(Workers(Communicator(), Threads())).load_arrays(x[cut:], y[cut:])
    score, x, y = scorer(test, [-1.0, 1.0]), x[:cut], y[:cut]
    final = fit_in_process(x, y, problem, gap=1e-9).model
    enough = 0.999 * score(final)["auprc"]

    def is_there(progress, point):
        weights = point.objective.space.whole(point.w)[None]
        return score(replace(final, weights=weights))["auprc"] >= enough

    for partitions in [2] if options.quick else [4, 16]:
        counts = [rounds_until(is_there, x, y, problem, method, partitions) for method in METHODS]
        rows.append([partitions, *counts])
    report("rounds-to-auprc", ["Partitions", *METHODS], rows)


def main():
    options = parse_options(__doc__)
    logging.disable()
    to_the_gap(options)
    to_the_auprc(options)


if __name__ == "__main__":
    main()
