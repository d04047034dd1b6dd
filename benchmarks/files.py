"""What files cost: converting ten times the rows, and writing a checkpoint."""

import re
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import data_file, parse_options, python, report, run, train
from hpcopt.optimize.checkpoints.checkpointer import DEFAULT_INTERVAL

_CONVERT = """
import atexit, sys
from hpcopt.cli.run import main
atexit.register(lambda: print(open("/proc/self/status").read()))
main("convert")
"""


def conversion(source, folder, *arguments):
    start = time.perf_counter()
    status = run(python("-c", _CONVERT, "-q", *arguments, source, folder / "out.h5"))
    seconds, peak = time.perf_counter() - start, re.search(r"VmHWM:\s*(\d+)", status)[1]
    return f"{seconds:.1f} s, {1024 * int(peak) / 1e6:.0f} MB"


def click_log(path, rows, copies):
    rng = np.random.default_rng(0)
    log = pd.DataFrame(rng.standard_normal((rows, 8)).round(4)).add_prefix("x")
    for column in "abcd":
        log[column] = np.char.add(column, rng.integers(1000, size=rows).astype(str))
    header, body = log.assign(label=rng.integers(2, size=rows)).to_csv(index=False).split("\n", 1)
    with path.open("w") as file:
        file.writelines([header, "\n", *[body] * copies])
    return path


def conversions(options, folder):
    texts = [data_file("text", options.scale * share, ".svm") for share in (0.1, 1)]
    rows = int(100_000 * options.scale)
    tables = [click_log(folder / f"{copies}.csv", rows, copies) for copies in (5, 50)]
    conversion(texts[0], folder, "--shuffle")  # Compiles the kernels.
    for name, sources, arguments in (
        ("LIBSVM", texts, []),
        ("LIBSVM, shuffled", texts, ["--shuffle"]),
        ("CSV", tables, []),
    ):
        size = f"{sources[1].stat().st_size / 1e6:.0f} MB"
        yield [name, size, *(conversion(source, folder, *arguments) for source in sources)]


def checkpoints(options, folder):
    for name in "text", "clicks":
        store, path = data_file(name, options.scale), folder / f"{name}.checkpoint"

        def wall(*arguments, store=store):
            start = time.perf_counter()
            summary = train(store, "--max-iter", 1, "--gap", 0, *arguments, ranks=options.cores)
            return time.perf_counter() - start - summary["solve_seconds"] - summary["load_seconds"]

        # A run that stops short writes one checkpoint, after its solve.
        write = max(0.0, wall("--checkpoint", path) - wall())
        size = f"{path.stat().st_size / 1e6:.0f} MB"
        yield [name, size, f"{write:.1f} s", f"{write / DEFAULT_INTERVAL:.2%}"]


def main():
    options = parse_options(__doc__)
    if sys.platform != "linux":
        sys.exit("This reads peak memory from /proc.")
    with tempfile.TemporaryDirectory() as folder:
        header = ["Converting", "Size", "A tenth of the rows", "All rows"]
        report("conversion", header, [*conversions(options, Path(folder))])
        header = ["Checkpoint", "Size", "One write", "Share of the default interval"]
        report("checkpoint", header, [*checkpoints(options, Path(folder))])


if __name__ == "__main__":
    main()
