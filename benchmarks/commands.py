"""Whole commands on the `text` workload: against peers, across cores and across sizes."""

import shutil
import statistics
import tempfile
from pathlib import Path

from benchmarks.common import (
    data_file,
    hpcopt,
    median_seconds,
    parse_options,
    python,
    report,
    run,
    train,
)

IMPORTS = "import numpy, scipy, numba, h5py"
_IDLE = (
    f"{IMPORTS}, mpi4py.MPI; print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
)


def in_turns(repeats, *measures):
    """The median of each measure, taken in turns so that all meet the same noise."""
    turns = [[measure() for measure in measures] for _ in range(repeats)]
    return [statistics.median(column) for column in zip(*turns, strict=True)]


def timed(command):
    return lambda: median_seconds(lambda: run(command), 1)


def compared(measure, ours, other_name, other, unit="s"):
    return [
        measure,
        f"{ours:.3g} {unit}",
        f"{other_name}: {other:.3g} {unit}",
        f"{other / ours:.2f}",
    ]


def against_peers(options, scratch):
    from sklearn.datasets import load_svmlight_file

    text, cores = data_file("text", options.scale, ".svm"), options.cores
    train(text, ranks=cores)  # Fills the kernel cache and the page cache.
    if shutil.which("liblinear-train"):
        ours, theirs = in_turns(
            options.repeats,
            timed(hpcopt("train", text, scratch / "m.h5", ranks=cores)),
            timed(["liblinear-train", "-q", "-s", "0", "-e", "0.001", text, scratch / "m"]),
        )
        yield compared("LIBSVM file to model", ours, "liblinear-train", theirs)
    ours, theirs = in_turns(
        options.repeats,
        lambda: train(text, "--max-iter", 0, ranks=cores)["load_seconds"],
        lambda: median_seconds(lambda: load_svmlight_file(text), 1),
    )
    yield compared("Parsing that file", ours, "load_svmlight_file", theirs)


def across_cores(options):
    def solve(ranks, threads):
        store = data_file("text", options.scale)
        return lambda: train(store, "--threads", threads, ranks=ranks)["solve_seconds"]

    cores = options.cores
    one, ranks, threads = in_turns(
        2 * options.repeats - 1, solve(1, 1), solve(cores, 1), solve(1, cores)
    )
    yield compared(f"Solve on {cores} ranks", ranks, "1 rank", one)
    yield compared(f"Solve on {cores} threads", threads, f"{cores} ranks", ranks)


def across_sizes(options):
    idle = 1024 * int(run(python("-c", _IDLE)))

    def figures(scale):
        store = data_file("text", scale)
        runs = [train(store, ranks=options.cores) for _ in range(options.repeats + 1)][1:]
        seconds = statistics.median(r["solve_seconds"] / r["data_passes"] for r in runs)
        memory = options.cores * (max(r["peak_rss_bytes"] for r in runs) - idle)
        return 1e3 * seconds, memory / 1e6, memory / runs[0]["nonzeros"]

    small, large = figures(options.scale / 10), figures(options.scale)
    yield ["Peak memory over idle, all ranks", f"{large[2]:.1f} bytes per non-zero", "", ""]
    yield compared("A pass over a tenth of the rows", small[0], "all rows", large[0], "ms")
    yield compared("Memory for a tenth of the rows", small[1], "all rows", large[1], "MB")


def start_up(options, scratch):
    small = Path(options.small or data_file("text", 0.0001, ".svm"))
    command = hpcopt("train", small, scratch / "m.h5")
    run(command)
    ours, imports = in_turns(5 * options.repeats, timed(command), timed(python("-c", IMPORTS)))
    yield compared(f"A warm run on {small.name}", ours, "the four imports", imports)


def main():
    options = parse_options(
        __doc__,
        lambda parser: parser.add_argument("--small", help="the file for the start-up time"),
    )
    with tempfile.TemporaryDirectory() as folder:
        rows = [*against_peers(options, Path(folder)), *across_cores(options)]
        rows += [*across_sizes(options), *start_up(options, Path(folder))]
    report("commands", ["Measure", "hpcopt", "Against", "Ratio"], rows)


if __name__ == "__main__":
    main()
