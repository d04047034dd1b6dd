"""What a rank pays as the ranks grow: collectives for each pass, and memory for a wide model.

Neither is a time, so the ranks may outnumber the cores.
"""

import json
import tempfile
from pathlib import Path

import h5py
import numpy as np

from benchmarks.common import data_file, hpcopt, parse_options, python, report, run, train

ROW_LENGTH = 60


def collectives(options):
    rows = []
    for name in "text", "clicks":
        summary = train(data_file(name, 0.1 * options.scale), ranks=2 if options.quick else 8)
        counts = summary["data_passes"], summary["comm_rounds"]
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


def write_wide_table(path, rows):
    """Nearly every word of the text is new."""
    rng = np.random.default_rng(0)
    words = rng.permutation(rows * ROW_LENGTH).reshape(rows, ROW_LENGTH)
    words[:, :5] = rng.zipf(1.2, (rows, 5))
    lines = (
        f"{k % 2},{' '.join(f'w{word}' for word in row)}\n" for k, row in enumerate(words.tolist())
    )
    path.write_text("".join(["label,text\n", *lines]))
    return path


def write_wide_ratings(path, rows):
    """Every item has one rating."""
    items = np.random.default_rng(0).permutation(rows * ROW_LENGTH)
    table = np.column_stack([np.arange(items.size) // ROW_LENGTH, items, 1 + items % 5])
    np.savetxt(path, table, "%d", ",", header="user,item,rating", comments="")
    return path


def peak_of(command, *arguments, ranks):
    """The most memory that any rank of a command has held."""
    launch = "import sys, subprocess as s, resource as r; s.run(sys.argv[1:], check=True); "
    report_peak = "print(1024 * r.getrusage(r.RUSAGE_CHILDREN).ru_maxrss)"
    line = python("-c", launch + report_peak, *hpcopt(command, *arguments, ranks=ranks))
    return int(run(line).split()[-1])


def resumed(data, model, ranks, *given):
    """The peak of a short solve with a checkpoint, of resuming it, and of predicting."""
    summary = model.with_suffix(".json")
    saving = "--threads", 1, "--checkpoint", model.with_suffix(".saved"), "--json", summary
    peaks = [
        peak_of("train", *given, *saving, "--max-iter", steps, data, model, ranks=ranks)
        for steps in (5, 6)
    ]
    estimate = json.loads(summary.read_text())["estimated_rss_bytes"]
    predicting = peak_of(
        "predict", "--threads", 1, data, model, model.with_suffix(".out"), ranks=ranks
    )
    return max(peaks), estimate, predicting


def recommended(data, model, ranks):
    """The peak of a short factorisation with held-out ratings, and that of a few lists."""
    fitting = "--threads", 1, "--implicit", "--factors", 32, "--max-iter", 1, "--holdout", 0.001
    peak = peak_of("factorize", *fitting, data, model, ranks=ranks)
    return peak, np.nan, peak_of("recommend", "--threads", 1, model, "--user", 1, ranks=ranks)


def memory(options):
    """Each kind of wide model, beside the same commands on tiny data."""
    lbfgs = "--solver", "lbfgs"
    cases = {
        "linear": (write_wide_store, 100_000, resumed, lbfgs),
        "text": (write_wide_table, 50_000, resumed, (*lbfgs, "--text", "text")),
        "network": (write_wide_store, 25_000, resumed, (*lbfgs, "--hidden", 4)),
        "ratings": (write_wide_ratings, 25_000, recommended, ()),
    }
    lines = []
    for name in options.only or list(cases)[: 1 if options.quick else None]:
        write, rows, measure, given = cases[name]
        with tempfile.TemporaryDirectory() as folder:
            small = write(Path(folder, "small"), 1500)
            wide = write(Path(folder, "wide"), round(rows * options.scale))
            measure(small, Path(folder, "compiling.h5"), 2, *given)  # That takes memory too.
            for ranks in [2] if options.quick else [2, 16]:
                idle, _, idle_use = measure(small, Path(folder, f"s{ranks}.h5"), ranks, *given)
                peak, estimate, use = measure(wide, Path(folder, f"w{ranks}.h5"), ranks, *given)
                sizes = peak - idle, peak, estimate, use - idle_use
                lines.append([name, ranks, *(f"{size / 1e6:,.0f}" for size in sizes)])
    header = ["Model", "Ranks", "Fitting, MB over idle", "Peak", "Estimate", "Using, MB over idle"]
    report("wide-memory", header, lines)


def add_options(parser):
    parser.add_argument("--only", nargs="+", choices=["linear", "text", "network", "ratings"])


def main():
    options = parse_options(__doc__, add_options)
    if not options.only:
        collectives(options)
    memory(options)


if __name__ == "__main__":
    main()
