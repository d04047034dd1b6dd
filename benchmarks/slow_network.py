"""The solvers on `clicks`, across network namespaces joined by 1 Gbit/s links. Needs root.

First every method on 4 hosts at a tenth of the size, with a plot, and with the byte counters
checked against an interface's own. Then `auto` against fixed choices at full size, with a core for
each rank, there and on shared memory.
"""

import json
import os
import statistics
import sys
from pathlib import Path

from benchmarks.common import (
    RESULTS,
    data_file,
    first_within,
    parse_options,
    python,
    report,
    run,
    train,
)
from benchmarks.vector_rounds import flags
from hpcopt.parallel.mpirun import launcher_line

HOSTS = Path(__file__).parents[1] / "tests/clusters/hosts"
PLOTTED = ["FADL", "FADL of the paper", "mixed-lbfgs", "TERA", "ADMM", "CoCoA", "DANE"]
FIXED = ["mixed-lbfgs", "lbfgs", "newton", "fadl"]


def on_hosts(count):
    return launcher_line(count, [f"h{k + 1}" for k in range(count)])


def bytes_from_first_host():
    (link,) = json.loads(run(["ip", "-n", "h1", "-s", "-j", "link", "show", "eth0"]))
    return link["stats64"]["tx"]["bytes"]


def metered(store, *arguments):
    before = bytes_from_first_host()
    summary = train(store, "--threads", 1, *arguments, launcher=on_hosts(4))
    return summary | {"interface_bytes": bytes_from_first_host() - before}


def compare_methods(options):
    store = data_file("clicks", 0.1)
    optimum = train(store, "--gap", 1e-9)["objective"]
    idle = metered(store, "--max-iter", 0)  # Starting, loading and gathering the model.
    runs = {
        method: metered(store, *flags(method), "--max-time", 12)
        for method in (PLOTTED[:1] if options.quick else PLOTTED)
    }
    rows = []
    for method, summary in runs.items():
        counted, seen = (summary[key] - idle[key] for key in ("comm_bytes", "interface_bytes"))
        assert 0.95 < seen / counted < 1.2, f"{method}: counted {counted} bytes, but {seen} left"
        line = first_within(summary, optimum)
        last = line or summary["trace"][-1]
        gap = "reached" if line else f"{last['objective'] / optimum - 1:.0e}"
        rows.append(
            [
                method,
                gap,
                last["comm_vector_rounds"],
                f"{last['seconds']:.1f}",
                f"{counted / 1e6:.0f}",
                f"{seen / 1e6:.0f}",
            ]
        )
    report(
        "slow-network",
        ["Method", "Gap of 1e-6", "Rounds", "Seconds", "MB counted", "MB on the wire"],
        rows,
    )
    plot(runs, optimum)


def plot(runs, optimum):
    import matplotlib.pyplot as plt

    figure, pair = plt.subplots(1, 2, figsize=(10, 3.8), sharey=True, layout="constrained")
    for axes, key, label in zip(
        pair, ("comm_vector_rounds", "seconds"), ("vector rounds", "seconds"), strict=True
    ):
        for method, summary in runs.items():
            gaps = [max(line["objective"] / optimum - 1, 1e-8) for line in summary["trace"]]
            axes.semilogy([line[key] for line in summary["trace"]], gaps, ".-", label=method)
        axes.axhline(1e-6, color="grey", linestyle=":")
        axes.set_xlabel(label)
    pair[0].set_ylabel("true relative gap")
    figure.legend(*pair[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(RESULTS / "slow-network.png", dpi=90)


def time_choices(options, solvers, **where):
    """Seconds to the proved stop. The close race, between `auto` and its choice, is repeated."""
    store = data_file("clicks", 0.1 if options.quick else 1.0)
    close = ["auto", "mixed-lbfgs"]
    times = {solver: [] for solver in solvers}
    for solver in [*solvers, *[s for s in close if s in solvers] * (options.repeats - 1)]:
        times[solver].append(train(store, "--solver", solver, **where)["solve_seconds"])
    return {solver: f"{statistics.median(seconds):.1f}" for solver, seconds in times.items()}


def main():
    options = parse_options(__doc__)
    if "HYDRA_LAUNCHER_EXEC" not in os.environ:
        solvers = ["auto"] if options.quick else ["auto", *FIXED]
        shared = time_choices(options, solvers, ranks=options.cores)
        inside = python("-m", "benchmarks.slow_network", *sys.argv[1:])
        count = str(max(4, options.cores))
        os.execve(
            HOSTS, [HOSTS, count, *inside], os.environ | {"ON_SHARED_MEMORY": json.dumps(shared)}
        )
    compare_methods(options)
    shared = json.loads(os.environ["ON_SHARED_MEMORY"])
    os.environ["OMP_NUM_THREADS"] = "1"  # Each host believes that it has all the cores.
    network = time_choices(
        options, [*shared, *["tera"] * (not options.quick)], launcher=on_hosts(options.cores)
    )
    rows = [[solver, seconds, shared.get(solver, "")] for solver, seconds in network.items()]
    report("choices", ["Solver", "Seconds on 1 Gbit/s", "On shared memory"], rows)


if __name__ == "__main__":
    main()
