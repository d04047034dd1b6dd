"""Data, commands and tables that the benchmarks share."""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from hpcopt.io import workloads
from hpcopt.parallel.launch import own_mpirun

RESULTS = Path(os.environ.get("HPCOPT_RESULTS", Path(__file__).with_name("results")))
QUICK_SCALE = 0.01


def parse_options(description, add=lambda parser: None):
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--quick", action="store_true", help="tiny data, one run: a smoke test")
    parser.add_argument("--cores", type=int, default=2, help="for each contender (default: 2)")
    parser.add_argument("--scale", type=float, default=1.0, help="of the workloads (default: 1)")
    parser.add_argument("--runs", type=int, default=3, help="of each contender (default: 3)")
    add(parser)
    options = parser.parse_args()
    options.scale, options.repeats = (
        (QUICK_SCALE, 1) if options.quick else (options.scale, options.runs)
    )
    return options


def imdb():
    """The one real data set among the workloads, if HPCOPT_REFERENCE leads to it."""
    path = Path(os.environ.get("HPCOPT_REFERENCE", "."), "data/libsvm/imdb.gz")
    return [str(path)] if path.exists() else []


def title(name):
    return Path(name).name.split(".")[0]


def cached(name, scale, suffix):
    RESULTS.joinpath("data").mkdir(parents=True, exist_ok=True)
    size = "" if os.path.exists(name) else f"-{scale:g}"
    return RESULTS / "data" / f"{title(name)}{size}{suffix}"


def arrays(name, scale):
    """X and y of a workload, or of a LIBSVM file as scikit-learn reads it."""
    path = cached(name, scale, ".npz")
    if not path.exists():
        if os.path.exists(name):
            from sklearn.datasets import load_svmlight_file

            x, y = load_svmlight_file(name)
            y = np.where(y == y.max(), 1.0, -1.0)
        else:
            x, y = getattr(workloads, name)(scale)
        if sp.issparse(x):
            pattern = {"indices": x.indices.astype(np.int32), "indptr": x.indptr.astype(np.int32)}
            np.savez(path, y=y, data=x.data, shape=x.shape, **pattern)
        else:
            np.savez(path, y=y, dense=x)
    with np.load(path) as saved:
        if "dense" in saved:
            return saved["dense"], saved["y"]
        parts = saved["data"], saved["indices"], saved["indptr"]
        return sp.csr_matrix(parts, shape=saved["shape"]), saved["y"]


def data_file(name, scale, suffix=".h5"):
    path = cached(name, scale, suffix)
    if not path.exists():
        if os.path.exists(name):
            run(hpcopt("convert", name, path))
        else:
            run(hpcopt("generate", name, path, "--scale", scale))
    return path


def python(*arguments, ranks=1):
    launcher = [own_mpirun(), "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, *map(str, arguments)]


def hpcopt(command, *arguments, ranks=1):
    return python("-m", f"hpcopt.{command}", "-q", *arguments, ranks=ranks)


def run(command):
    done = subprocess.run(command, capture_output=True, text=True, timeout=7200)
    if done.returncode:
        sys.exit(f"{' '.join(map(str, command))} failed:\n{done.stderr}")
    return done.stdout


def train(data, *arguments, ranks=1, launcher=(), command="train"):
    """The summary of one run of the command, with its trace under "trace"."""
    with tempfile.TemporaryDirectory() as folder:
        summary, trace, model = (Path(folder, name) for name in ("s.json", "t.jsonl", "m.h5"))
        outputs = "--json", summary, "--trace", trace
        run([*launcher, *hpcopt(command, *arguments, *outputs, data, model, ranks=ranks)])
        lines = [json.loads(line) for line in trace.read_text().splitlines()]
        return json.loads(summary.read_text()) | {"trace": lines}


def first_within(summary, optimum, gap=1e-6):
    """The first trace line whose true gap is that small, or None."""
    return next(
        (line for line in summary["trace"] if line["objective"] <= optimum * (1 + gap)), None
    )


def median_seconds(action, repeats):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        action()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def report(name, header, rows):
    """Print a Markdown table and keep it in the results folder."""
    lines = [header, ["---"] * len(header), *rows]
    text = "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
    RESULTS.mkdir(parents=True, exist_ok=True)
    RESULTS.joinpath(f"{name}.md").write_text(text)
    print(f"\n{text}", flush=True)


def linear_objective(x, y, comm=None):
    """The logistic objective at C=1 on one thread, packed as `auto` packs large data."""
    from hpcopt.backends.mpi.backend import MpiBackend
    from hpcopt.linear import auto
    from hpcopt.linear.features import FeatureMap
    from hpcopt.linear.fit import build_objective, pack
    from hpcopt.linear.problem import LinearProblem
    from hpcopt.optimize.options import SolverOptions
    from hpcopt.parallel.communicator import Communicator
    from hpcopt.parallel.threads import Threads, Workers
    from hpcopt.supervised.label_map import LabelMap

    data = MpiBackend(Workers(Communicator(comm), Threads())).load_arrays(x, y)
    features = FeatureMap.of(data, LinearProblem(), LabelMap([-1.0, 1.0], 1.0))
    options = auto.before_packing(SolverOptions("mixed-lbfgs"), features)
    return build_objective(pack(data, features, options), features, auto.Choice(options))


def fit_in_process(x, y, problem, threads=2, monitor=None, gap=None, **options):
    """A linear fit in this process, with a partition for each thread."""
    from hpcopt.backends.mpi.backend import MpiBackend
    from hpcopt.linear.fit import fit_linear
    from hpcopt.optimize.driver import Monitor
    from hpcopt.optimize.options import SolverOptions
    from hpcopt.optimize.solve import SolveContext
    from hpcopt.optimize.stopping import StopRules
    from hpcopt.parallel.communicator import Communicator
    from hpcopt.parallel.threads import start_workers

    with start_workers(Communicator(), threads) as workers:
        data, context = MpiBackend(workers).load_arrays(x, y), SolveContext(monitor or Monitor())
        return fit_linear(data, problem, SolverOptions(**options), StopRules(gap), context)
