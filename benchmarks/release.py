"""This checkout beside another, such as the last release, through the public estimators.

    git worktree add ../release COMMIT
    python -m benchmarks.release --other ../release

The two take turns, each in a process of its own, so that both meet the same noise.
"""

import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.common import (
    arrays,
    cached,
    data_file,
    hpcopt,
    imdb,
    median_seconds,
    parse_options,
    report,
)
from hpcopt.io import workloads

# It runs under either checkout, and fits once for every line that it is sent.
_FITTER = """
import sys, time, warnings
import numpy as np, scipy.sparse as sp
import hpcopt

warnings.simplefilter("ignore")
name, cores, saved = sys.argv[1], int(sys.argv[2]), dict(np.load(sys.argv[3]))
if name == "ratings":
    x, y = saved["pairs"], saved["y"]
    model = hpcopt.MatrixFactorization(50, max_iter=3, n_jobs=cores)
else:
    x, y = saved.get("dense"), saved["y"]
    if x is None:
        x = sp.csr_matrix((saved["data"], saved["indices"], saved["indptr"]), saved["shape"])
    c = 10 if name == "dense" else 1
    model = hpcopt.LogisticRegression(C=c, fit_intercept=False, n_jobs=cores)
for _ in sys.stdin:
    start = time.perf_counter()
    model.fit(x, y)
    print(time.perf_counter() - start, model.objective_, flush=True)
"""


def saved_data(name, scale):
    path = cached(name, scale, ".npz")
    if name != "ratings":
        arrays(name, scale)
    elif not path.exists():
        drawn = workloads.ratings(scale)
        np.savez(path, pairs=np.column_stack([drawn.row, drawn.col]), y=drawn.data)
    return path.absolute()


def fit_once(fitter):
    """The seconds and the objective."""
    print(file=fitter.stdin, flush=True)
    return [float(word) for word in fitter.stdout.readline().split()]


def race(name, options):
    line = [
        sys.executable,
        "-c",
        _FITTER,
        name,
        str(options.cores),
        saved_data(name, options.scale),
    ]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    # Python looks for hpcopt in the current folder first.
    with (
        subprocess.Popen(line, cwd=Path(__file__).parents[1], **pipes) as ours,
        subprocess.Popen(line, cwd=options.other, **pipes) as theirs,
    ):
        # The first turn compiles.
        _, *turns = [(fit_once(ours), fit_once(theirs)) for _ in range(2 * options.repeats)]
    seconds = [statistics.median(turn[side][0] for turn in turns) for side in (0, 1)]
    objectives = [f"{objective:.12g}" for _, objective in turns[-1]]
    return [name, *(f"{s:.2f}" for s in seconds), f"{seconds[0] / seconds[1]:.2f}", *objectives]


def first_run(options):
    """Each checkout's first `train` on imdb, or on a little of `text`, with nothing compiled."""
    data = Path(next(iter(imdb()), None) or data_file("text", 0.1 * options.scale, ".svm"))

    def seconds(checkout):
        with tempfile.TemporaryDirectory() as folder:
            line = hpcopt("train", data.absolute(), f"{folder}/model.h5")
            env = os.environ | {"NUMBA_CACHE_DIR": folder}
            return median_seconds(
                lambda: subprocess.run(line, cwd=checkout, env=env, check=True), 1
            )

    checkouts = Path(__file__).parents[1], options.other
    ours, theirs = np.median([[*map(seconds, checkouts)] for _ in range(options.repeats)], axis=0)
    return ["first run", f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.2f}", "", ""]


def add_options(parser):
    parser.add_argument("--other", default=".", help="the other checkout (default: this one)")
    parser.add_argument(
        "names", nargs="*", default=["text", "clicks", "dense", "ratings"], help="or first-run"
    )


if __name__ == "__main__":
    options = parse_options(__doc__, add_options)
    header = ["Data", "This, s", "Other, s", "Ratio", "This objective", "Other objective"]
    report(
        "release",
        header,
        [
            first_run(options) if name == "first-run" else race(name, options)
            for name in options.names
        ],
    )
