"""`auto`, L-BFGS and FADL on two hosts, as the link between them slows down. Needs root.

The hosts are network namespaces with one core each. Times run to the proved stop.
"""

from pathlib import Path

from benchmarks.common import data_file, parse_options, report, train
from hpcopt.parallel.mpirun import launcher_line

HOSTS = Path(__file__).parents[1] / "tests/clusters/hosts"


def on_link(megabits):
    """The words that start a command on two hosts, joined at this many Mbit/s."""
    shaping = f"LINK_RATE={megabits}mbit", f"LINK_BURST={max(16, megabits // 4)}kb"
    return ["env", *shaping, HOSTS, "2", *launcher_line(2, ["h1", "h2"])]


def main():
    options = parse_options(__doc__)
    store, rows = data_file("clicks", 0.05 if options.quick else 0.1 * options.scale), []
    cases = [("logistic", 1000), ("logistic", 8), ("squared-hinge", 1000)]
    for loss, megabits in cases[:1] if options.quick else cases:
        given = "--threads", 1, "--loss", loss
        chosen = train(store, *given, launcher=on_link(megabits))
        runs = [
            train(store, *given, "--solver", solver, launcher=on_link(megabits))
            for solver in ("mixed-lbfgs", "fadl")
        ]
        cells = [f"{run['solve_seconds']:.1f} s, {run['comm_bytes'] / 1e6:.0f} MB" for run in runs]
        rows.append(
            [
                loss,
                f"{megabits:,}",
                *cells,
                f"`{chosen['solver']}`, {chosen['solve_seconds']:.1f} s",
            ]
        )
    report("slow-network", ["Loss", "Mbit/s", "`mixed-lbfgs`", "`fadl`", "`auto` takes"], rows)


if __name__ == "__main__":
    main()
