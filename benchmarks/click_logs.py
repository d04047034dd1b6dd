"""From a raw click log to a store beside Arrow's parser, and to a model beside Vowpal Wabbit.

hpcopt is timed as a whole command, with the start of Python and MPI. Arrow only parses, on all
cores, in a process that is already running.
"""

import gzip
import json
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyarrow import csv

from benchmarks.common import cached, hpcopt, median_seconds, parse_options, python, report, run
from benchmarks.files import conversion
from hpcopt.io import workloads

COUNTS, CATEGORIES = [f"I{k}" for k in range(1, 14)], [f"C{k}" for k in range(1, 27)]
CRITEO, DAYS, HELD_OUT = ("--format", "criteo"), 8, 0.1
GAPS = 10, 3, 1, 0.3, 0.1, 0.03, 0.01
_VOWPAL_WABBIT = "import sys, vowpalwabbit as v; v.Workspace(arg_list=sys.argv[1:]).finish()"


def click_log(scale):
    path = cached("click-log", scale, ".tsv")
    if not path.exists():
        workloads.write_click_log(str(path), scale)
    return path


def parse(log):
    return csv.read_csv(
        log,
        csv.ReadOptions(column_names=["Label", *COUNTS, *CATEGORIES]),
        csv.ParseOptions(delimiter="\t"),
        csv.ConvertOptions(column_types=dict.fromkeys(CATEGORIES, pa.string())),
    )


def seconds_of(command, options):
    return median_seconds(partial(run, command), options.repeats)


def converting(log, folder, options):
    table, store = parse(log), folder / "store.h5"
    pq.write_table(table, folder / "log.parquet", row_group_size=100_000)
    csv.write_csv(table, folder / "log.csv", csv.WriteOptions(quoting_style="none"))
    cases = [
        ("The log", [*CRITEO, log]),
        ("As Parquet", [*CRITEO, folder / "log.parquet"]),
        ("As CSV, categories hashed", ["--hash-bits", 22, folder / "log.csv"]),
        ("As CSV, categories by name", [folder / "log.csv"]),
    ]
    rows = []
    for name, arguments in cases:
        command = hpcopt("convert", *arguments, store, ranks=options.cores)
        run(command)  # Compiles the kernels.
        ours, theirs = (
            seconds_of(command, options),
            median_seconds(lambda: parse(log), options.repeats),
        )
        share = store.stat().st_size / log.stat().st_size
        rows.append([name, f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.1f}", f"{share:.2f}"])
    header = ["Input", "`convert`, s", "Arrow's parse, s", "Ratio", "Store over text"]
    report("click-log-convert", header, rows)


def scaling(log, folder, options):
    lines, store = log.read_bytes().splitlines(keepends=True), folder / "store.h5"
    (folder / "days").mkdir()
    for day, places in enumerate(np.array_split(np.arange(len(lines)), DAYS)):
        text = b"".join(lines[places[0] : places[-1] + 1])
        (folder / f"days/day_{day}.gz").write_bytes(gzip.compress(text, 1))
    (folder / "tenth.tsv").write_bytes(b"".join(lines[: len(lines) // 10]))
    one, two = (
        seconds_of(
            hpcopt("convert", *CRITEO, "--threads", 1, folder / "days", store, ranks=n), options
        )
        for n in (1, options.cores)
    )
    small, large = (conversion(source, folder, *CRITEO) for source in (folder / "tenth.tsv", log))
    rows = [
        ["Gzipped days", f"one core: {one:.2f} s", f"{options.cores} ranks: {two:.2f} s"],
        ["Time and peak memory", f"a tenth: {small}", f"all: {large}"],
    ]
    report("click-log-scaling", ["Measure", "From", "To"], rows)


def write_vowpal_wabbit(table, path):
    """Write its own format, with the features that hpcopt gets."""
    cells = [pc.if_else(pc.equal(table["Label"], 1), "1 |i", "-1 |i")]
    for name in COUNTS:
        logs = pc.round(pc.log1p(table[name].cast(pa.float64())), 4).cast(pa.string())
        cells.append(pc.binary_join_element_wise(name, logs, ":"))
    cells.append(pa.scalar("|c"))
    for name in CATEGORIES:
        words = pc.if_else(pc.equal(table[name], ""), None, table[name])
        cells.append(pc.binary_join_element_wise(name, words, ""))
    lines = pc.binary_join_element_wise(*cells, " ", null_handling="skip")
    path.write_text("\n".join(lines.to_pylist()) + "\n")


def to_a_model(log, folder, options):
    """Vowpal Wabbit makes one pass at its best rate, and hpcopt stops once it is as good."""
    table, lines = parse(log), log.read_bytes().splitlines(keepends=True)
    cut = round(len(lines) * (1 - HELD_OUT))
    train, test, model, scores = (folder / name for name in ("train", "test", "model.h5", "scores"))
    train.write_bytes(b"".join(lines[:cut]))
    test.write_bytes(b"".join(lines[cut:]))
    write_vowpal_wabbit(table[:cut], folder / "train.vw")
    write_vowpal_wabbit(table[cut:], folder / "test.vw")
    signs = 2 * table["Label"][cut:].to_numpy() - 1

    def vowpal_wabbit(*arguments):
        return python("-c", _VOWPAL_WABBIT, "--quiet", "--loss_function", "logistic", *arguments)

    def theirs(rate):
        fit = vowpal_wabbit("-d", folder / "train.vw", "-b", 22, "-l", rate, "-f", folder / "vw")
        seconds = median_seconds(partial(run, fit), 1)
        run(vowpal_wabbit("-d", folder / "test.vw", "-t", "-i", folder / "vw", "-p", scores))
        return np.logaddexp(0, -signs * np.loadtxt(scores)).mean(), seconds, rate

    target, their_seconds, rate = min(map(theirs, [0.5] if options.quick else [0.2, 0.5, 1]))
    fit = partial(hpcopt, "train", *CRITEO, "--intercept", "-c", 0.1, ranks=options.cores)

    def ours(gap):
        run(fit("--gap", gap, "--test", test, "--json", folder / "json", train, model))
        return json.loads((folder / "json").read_text())["test"]["log_loss"], gap

    rows = [[f"Vowpal Wabbit, one pass at rate {rate}", f"{target:.4f}", f"{their_seconds:.2f}"]]
    loosest = next((found for found in map(ours, GAPS) if found[0] <= target), None)
    for loss, gap in filter(None, [loosest, ours(1e-6)]):
        seconds = seconds_of(fit("--gap", gap, train, model), options)
        rows.append([f"hpcopt, to a proved gap of {gap:g}", f"{loss:.4f}", f"{seconds:.2f}"])
    report("click-log-model", ["Trainer", "Held-out log loss", "Seconds"], rows)


PARTS = {part.__name__: part for part in (converting, scaling, to_a_model)}

if __name__ == "__main__":
    options = parse_options(
        __doc__,
        lambda parser: parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS),
    )
    pa.set_cpu_count(options.cores)
    for name in options.only:
        with tempfile.TemporaryDirectory() as folder:
            PARTS[name](click_log(options.scale), Path(folder), options)
