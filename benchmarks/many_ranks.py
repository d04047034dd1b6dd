"""What a rank pays as the ranks grow: collectives for each pass, and memory for a wide model.

Neither is a time, so the ranks may outnumber the cores.
"""

import tempfile
from pathlib import Path

import h5py
import numpy as np

from benchmarks.common import data_file, parse_options, report, train

ROW_LENGTH = 60


def collectives(options):
    rows = []
    for name in "text", "clicks":
        run = train(data_file(name, 0.1 * options.scale), ranks=2 if options.quick else 8)
        counts = run["data_passes"], run["comm_rounds"]
        rows.append([name, *counts, f"{counts[1] / counts[0]:.2f}"])
    report("collectives", ["Data", "Passes", "Collectives", "For each pass"], rows)


def write_wide_store(path, rows):
    """Every entry has a feature of its own."""
    rng, width = np.random.default_rng(0), rows * ROW_LENGTH
    indices = np.sort(rng.permutation(width).reshape(rows, ROW_LENGTH)).ravel()
    with h5py.File(path, "w") as file:
        file.attrs.update(kind="data store", format_version=1, index_base=0, features=width)
        file.update(offsets=np.arange(0, width + 1, ROW_LENGTH), indices=indices)
        file.update(values=1.0 + indices % 7, labels=rng.choice([-1, 1], rows))
    return path


def memory(options):
    """A short solve with a checkpoint, and its resumption, beside the same on tiny data."""

    def resumed(store, ranks):
        saving = "--threads", 1, "--solver", "lbfgs", "--checkpoint", f"{store}.{ranks}"
        runs = [train(store, *saving, "--max-iter", steps, ranks=ranks) for steps in (5, 6)]
        return max(run["peak_rss_bytes"] for run in runs), runs[0]["estimated_rss_bytes"]

    with tempfile.TemporaryDirectory() as folder:
        small = write_wide_store(Path(folder, "small.h5"), 3000)
        wide = write_wide_store(Path(folder, "wide.h5"), round(100_000 * options.scale))
        train(small, "--solver", "lbfgs", "--max-iter", 2, ranks=2)  # Compiling takes memory.
        rows = []
        for ranks in [2] if options.quick else [2, 16]:
            (idle, _), (peak, estimate) = resumed(small, ranks), resumed(wide, ranks)
            rows.append([ranks, *(f"{size / 1e6:,.0f}" for size in (peak - idle, peak, estimate))])
    report("wide-memory", ["Ranks", "MB over idle", "Peak", "Estimate"], rows)


def main():
    options = parse_options(__doc__)
    collectives(options)
    memory(options)


if __name__ == "__main__":
    main()
