"""This step compiles kernels ahead of their first use, by running commands on generated data.

A kernel is compiled for each layout and precision that it meets, so real runs are the one sure way
to reach the right ones. Their data is just large enough to take the routes of large data.
"""

from __future__ import annotations

import logging
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterable

from hpcopt.errors import Failure

log = logging.getLogger(__name__)
_TRAIN = "train --max-iter 4"
RUNS = {
    "sparse": [
        "generate text text.svm --scale 0.2",
        f"{_TRAIN} --test text.svm text.svm model.h5",
        "generate clicks clicks.h5 --scale 0.15",
        f"{_TRAIN} --intercept clicks.h5 model.h5",
        "generate text text.h5 --scale 0.04",
        f"{_TRAIN} text.h5 model.h5",
        f"{_TRAIN} --l1-ratio 1 text.h5 model.h5",
        f"{_TRAIN} --loss squared-hinge text.h5 model.h5",
    ],
    "dense": [
        "generate dense dense.h5 --scale 0.05",
        f"{_TRAIN} --intercept --test dense.h5 dense.h5 model.h5",
        f"{_TRAIN} --intercept -c 100 dense.h5 model.h5",
        f"{_TRAIN} --loss squared --l1-ratio 0.5 dense.h5 model.h5",
    ],
    "tables": [
        "convert --format criteo log.tsv log.h5",
        f"{_TRAIN} --label 1 --no-header --intercept --standardize log.tsv model.h5",
        "predict --probabilities log.tsv model.h5 predictions",
    ],
    "ratings": [
        "generate ratings ratings.csv --scale 0.01",
        "factorize --max-iter 5 --holdout 0.1 ratings.csv model.h5",
        "factorize --max-iter 5 --implicit ratings.csv model.h5",
        "recommend model.h5 --user 1 --ratings ratings.csv",
    ],
}


def compile_ahead(kinds: Iterable[str]) -> None:
    """Compile the kernels for these kinds of data."""
    from hpcopt.io.workloads import write_click_log  # SciPy is slow to import.

    for kind in kinds:
        log.info("compiling the kernels for %s data", kind)
        with tempfile.TemporaryDirectory() as folder:
            write_click_log(os.path.join(folder, "log.tsv"), scale=0.001)
            for run in RUNS[kind]:
                line = [sys.executable, "-m", "hpcopt", *run.split()]
                done = subprocess.run(line, cwd=folder, capture_output=True, text=True)
                if done.returncode:
                    raise Failure(f"hpcopt {run} failed: {done.stderr.strip()[-500:]}")
