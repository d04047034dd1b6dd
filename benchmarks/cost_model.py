"""A model of what the default solver costs, checked on shaped links and then projected. Needs root.

    seconds = passes * (tau * non-zeros / ranks + sigma * columns touched)
              + collectives * latency * log2(ranks) + bytes / bandwidth

tau and sigma are fitted to runs on other data with every core busy, and to no checked run.
"""

import math

import numpy as np
from scipy.optimize import nnls

from benchmarks.common import arrays, data_file, parse_options, report, train
from benchmarks.slow_network import on_link

LATENCY, BANDWIDTH = 5e-6, 1.25e9  # assumed for the projection: 10 Gbit/s for each rank
LINK_LATENCY = 50e-6  # of TCP between two network namespaces
PAYLOAD = 1448 / 1514  # the share of an Ethernet frame that is not headers
SOLVER = "--threads", 1, "--solver", "mixed-lbfgs"


def columns_touched(counts, ranks):
    """How many of the columns with these counts have an entry on a given rank."""
    return float(np.sum(1 - (1 - 1 / ranks) ** counts))


def bytes_sent(touched, width, ranks, run):
    """Each round sends the columns held for other owners, and as many again come back.

    The first point and each outer iteration's travel as float64, the rest as float32.
    """
    ghosts = touched - width / ranks
    return 2 * 4 * ghosts * (run["comm_vector_rounds"] + run["iterations"] + 1)


def work(run, nonzeros, touched, ranks):
    return run["data_passes"] * np.array([nonzeros / ranks, touched])


def calibrate(scale):
    rows = []
    for name, size in ("text", 0.5 * scale), ("clicks", 0.1 * scale), ("clicks", 0.6 * scale):
        x, _ = arrays(name, size)
        run = train(data_file(name, size), *SOLVER, ranks=2)
        touched = columns_touched(np.bincount(x.indices), 2)
        rows.append(work(run, x.nnz, touched, 2) / run["solve_seconds"])
    return nnls(np.array(rows), np.ones(len(rows)))[0]


def check(options, scale, rates):
    x, _ = arrays("clicks", 0.3 * scale)
    counts, rows = np.bincount(x.indices), []
    touched, width = columns_touched(counts, 2), np.count_nonzero(counts)
    for megabits in [1000] if options.quick else [10_000, 1000, 300, 100]:
        run = train(data_file("clicks", 0.3 * scale), *SOLVER, launcher=on_link(megabits))
        sent = bytes_sent(touched, width, 2, run)
        seconds = work(run, x.nnz, touched, 2) @ rates + run["comm_rounds"] * LINK_LATENCY
        seconds += sent / (PAYLOAD * megabits * 1e6 / 8)
        measured = f"{run['comm_bytes'] / 1e6:.0f}", f"{run['solve_seconds']:.2f}"
        rows.append(
            [f"{megabits:,}", measured[0], f"{sent / 1e6:.0f}", measured[1], f"{seconds:.2f}"]
        )
    report("cost-model", ["Mbit/s", "MB sent", "MB, model", "Seconds", "Seconds, model"], rows)
    return run


def project(run, rates):
    """A billion rows of 31 entries over 100 million columns, by the same law of Zipf."""
    nonzeros, columns = 31e9, 1e8
    edges = np.geomspace(1, columns, 2000)
    expected = nonzeros / math.log(columns / 10) / (np.sqrt(edges[1:] * edges[:-1]) + 10)
    width, rows = np.diff(edges) @ (1 - np.exp(-expected)), []
    for ranks in 64, 256, 1024:
        touched = np.diff(edges) @ (1 - np.exp(-expected / ranks))
        sent = bytes_sent(touched, width, ranks, run)
        computing = work(run, nonzeros, touched, ranks) @ rates
        talking = run["comm_rounds"] * LATENCY * math.log2(ranks) + sent / BANDWIDTH
        rows.append([ranks, f"{sent / 1e9:.1f}", *(f"{s:.1f}" for s in (computing, talking))])
    report("projection", ["Ranks", "GB sent by each", "Computing, s", "Communicating, s"], rows)


def main():
    options = parse_options(__doc__)
    scale = 0.1 if options.quick else options.scale
    rates = calibrate(scale)
    print(f"tau = {1e9 * rates[0]:.2f} ns per non-zero, sigma = {1e9 * rates[1]:.1f} ns per column")
    project(check(options, scale, rates), rates)


if __name__ == "__main__":
    main()
