"""`auto`, L-BFGS and FADL on two hosts, as the link between them slows down. Needs root.

The hosts are network namespaces with one core each. Times run to the proved stop.
"""

from pathlib import Path

from benchmarks.common import data_file, first_within, parse_options, report, train
from benchmarks.vector_rounds import flags
from hpcopt.parallel.mpirun import launcher_line

HOSTS = Path(__file__).parents[1] / "tests/clusters/hosts"


def on_link(megabits):
    """The words that start a command on two hosts, joined at this many Mbit/s."""
    shaping = f"LINK_RATE={megabits}mbit", f"LINK_BURST={max(16, megabits // 4)}kb"
    return ["env", *shaping, HOSTS, "2", *launcher_line(2, ["h1", "h2"])]


def as_published(options):
    """The paper's race: its FADL against TERA, with the squared hinge, on its link of 1 Gbit/s."""
    rows = []
    for name in ["text"] if options.quick else ["text", "clicks"]:
        store = data_file(name, 0.1 * options.scale)
        given = "--threads", 1, "--loss", "squared-hinge", "--max-time", 15
        enough = train(store, "--loss", "squared-hinge")["objective"]
        cells = []
        for method in "TERA", "FADL as published":
            run = train(store, *given, *flags(method), launcher=on_link(1000))
            line = first_within(run, enough, gap=1e-3)
            cells.append(f"{line['seconds']:.2f}" if line else f"over {run['solve_seconds']:.0f}")
        rows.append([name, *cells])
    report("fadl-against-tera", ["Seconds to a gap of 1e-3", "TERA", "FADL as published"], rows)


def choices(options):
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
    parts = {"choices": choices, "as_published": as_published}
    options = parse_options(
        __doc__, lambda p: p.add_argument("--only", nargs="+", choices=parts, default=parts)
    )
    for name in options.only:
        parts[name](options)
