"""A model of what the default solver costs, checked against runs on `clicks` and then projected.

    seconds = passes * (tau * nonzeros / ranks + sigma * columns held)
              + rounds * latency * log2(ranks) + bytes / bandwidth

tau and sigma are fitted to two single-rank runs of other widths, so no checked run informs it.
"""

import math

import numpy as np

from benchmarks.common import arrays, data_file, parse_options, report, train

LATENCY, BANDWIDTH = 5e-6, 1.25e9  # assumed for the projection: 10 Gbit/s for each rank
SHARED_MEMORY = 5e9  # bytes a second


def columns_touched(counts, ranks):
    """How many of the columns with these counts have an entry on a given rank."""
    return float(np.sum(1 - (1 - 1 / ranks) ** counts))


def bytes_sent(touched, width, ranks, run):
    """Each round sends the columns held for other owners, and as many again come back.

    The first point and each outer iteration's travel as float64, the rest as float32.
    """
    ghosts = touched - width / ranks
    return 2 * 4 * ghosts * (run["comm_vector_rounds"] + run["iterations"] + 1)


def work(run, nonzeros, width, ranks):
    return run["data_passes"] * np.array([nonzeros, width]) / ranks


def median_run(store, ranks, repeats):
    runs = [train(store, "--threads", 1, ranks=ranks) for _ in range(repeats)]
    return sorted(runs, key=lambda run: run["solve_seconds"])[repeats // 2]


def calibrate(options, scale):
    rows, seconds = [], []
    for name, size in ("text", 0.5 * scale), ("clicks", 0.5 * scale):
        x, _ = arrays(name, size)
        run = median_run(data_file(name, size), 1, options.repeats)
        rows.append(work(run, x.nnz, np.count_nonzero(np.bincount(x.indices)), 1))
        seconds.append(run["solve_seconds"])
    return np.linalg.solve(rows, seconds)


def check(options, scale, rates):
    x, _ = arrays("clicks", scale)
    counts = np.bincount(x.indices)
    width, rows = np.count_nonzero(counts), []
    for ranks in [1, 2] if options.quick else [1, 2, 4, 8]:
        timed = ranks <= options.cores
        run = median_run(data_file("clicks", scale), ranks, options.repeats if timed else 1)
        sent = bytes_sent(columns_touched(counts, ranks), width, ranks, run)
        seconds = work(run, x.nnz, width, ranks) @ rates + sent / SHARED_MEMORY
        times = [f"{run['solve_seconds']:.2f}", f"{seconds:.2f}"] if timed else ["", ""]
        measured = f"{run['comm_bytes'] / 1e6:.0f}" if ranks > 1 else "0"
        rows.append(
            [ranks, run["data_passes"], run["comm_rounds"], measured, f"{sent / 1e6:.0f}", *times]
        )
    header = ["Ranks", "Passes", "Rounds", "MB sent", "MB, model", "Seconds", "Seconds, model"]
    report("cost-model", header, rows)
    return run


def project(run, rates):
    """A billion rows of 31 entries over 100 million columns, by the same law of Zipf."""
    nonzeros, columns = 31e9, 1e8
    edges = np.geomspace(1, columns, 2000)
    expected = nonzeros / math.log(columns / 10) / (np.sqrt(edges[1:] * edges[:-1]) + 10)
    width, rows = np.diff(edges) @ (1 - np.exp(-expected)), []
    for ranks in 64, 256, 1024:
        sent = bytes_sent(np.diff(edges) @ (1 - np.exp(-expected / ranks)), width, ranks, run)
        computing = work(run, nonzeros, width, ranks) @ rates
        talking = run["comm_rounds"] * LATENCY * math.log2(ranks) + sent / BANDWIDTH
        rows.append([ranks, f"{sent / 1e9:.1f}", *(f"{s:.1f}" for s in (computing, talking))])
    report("projection", ["Ranks", "GB sent by each", "Computing, s", "Communicating, s"], rows)


def main():
    options = parse_options(__doc__)
    scale = 0.1 if options.quick else 1.0
    rates = calibrate(options, scale)
    print(f"tau = {1e9 * rates[0]:.2f} ns per non-zero, sigma = {1e9 * rates[1]:.1f} ns per column")
    project(check(options, scale, rates), rates)


if __name__ == "__main__":
    main()
