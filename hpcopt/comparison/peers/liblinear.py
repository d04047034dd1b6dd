"""This peer is LIBLINEAR: its Python package if that is installed, and otherwise its program."""

from __future__ import annotations

import importlib.util
import os
import shutil
import subprocess
import tempfile
import time
from contextlib import ExitStack

import numpy as np
import scipy.sparse as sp

from hpcopt.comparison.peers.base import Peer, refuse_if
from hpcopt.comparison.subjects import RatingsTable, Table
from hpcopt.errors import Failure
from hpcopt.io.arrays import matrix_blocks
from hpcopt.io.libsvm.writer import write_libsvm
from hpcopt.model_files import load_model

Array = np.ndarray
# These are the values of -s, by loss and L1 ratio. The squared loss is type 11 with -p 0.
_TYPES = {
    ("logistic", 0.0): 0,
    ("squared-hinge", 0.0): 2,
    ("hinge", 0.0): 3,
    ("squared-hinge", 1.0): 5,
    ("logistic", 1.0): 6,
    ("squared", 0.0): 11,
    ("squared-epsilon-insensitive", 0.0): 11,
    ("epsilon-insensitive", 0.0): 13,
}
_ON_ONE_THREAD = 3, 13


class _Fit:
    """A fit leaves its own time in `seconds`, which leaves out the program's time for reading."""

    def __init__(self, table: Table, cores: int, stack: ExitStack) -> None:
        kind = _solver_type(table)
        self.table = table
        self.flags = ["-q", "-s", str(kind), "-c", repr(table.c), "-p", repr(table.parameter or 0)]
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        self.data, self.model = os.path.join(folder, "data"), os.path.join(folder, "model")
        targets = table.y if table.offsets is None else table.y - table.offsets
        self.rows = None
        if importlib.util.find_spec("liblinear"):
            from liblinear.liblinearutil import parameter, problem

            self.rows = problem(targets, sp.csr_matrix(table.x))
            if hasattr(parameter(), "nr_thread") and kind not in _ON_ONE_THREAD:
                self.flags += ["-m", str(cores)]
        else:
            with open(self.data, "wb") as file:
                write_libsvm(file, matrix_blocks(table.x, targets, 1))
            self.reading = min(self._run_program(1e30) for _ in range(2))

    def __call__(self, effort: float) -> tuple[Array, Array]:
        tolerance = 0.1 / 5**effort
        if self.rows is None:
            self.seconds = max(1e-4, self._run_program(tolerance) - self.reading)
        else:
            self.seconds = self._call_library(tolerance)
        model = load_model(self.model)
        weights = np.pad(model.coef_, [(0, 0), (0, self.table.ids.size - model.features)])
        if model.labels and len(weights) > 1:
            weights = weights[np.argsort(model.labels)]
        return -weights if model.labels == [1, 0] else weights, np.zeros(len(weights))

    def _run_program(self, tolerance: float) -> float:
        start = time.perf_counter()
        line = ["liblinear-train", *self.flags, "-e", repr(tolerance), self.data, self.model]
        if subprocess.run(line).returncode:
            raise Failure("liblinear-train failed")
        return time.perf_counter() - start

    def _call_library(self, tolerance: float) -> float:
        from liblinear.liblinearutil import parameter, save_model, train

        start = time.perf_counter()
        model = train(self.rows, parameter(" ".join([*self.flags, "-e", repr(tolerance)])))
        seconds = time.perf_counter() - start
        save_model(self.model, model)
        return seconds


def _solver_type(table: Table) -> int:
    refuse_if(isinstance(table, RatingsTable) or table.hidden, "such model")
    problem = table.problem
    refuse_if((problem.loss, 0.0) not in _TYPES, "such loss")
    refuse_if((problem.loss, problem.l1_ratio) not in _TYPES or np.isinf(table.c), "such penalty")
    refuse_if(table.label_map.is_softmax, "softmax")
    refuse_if(problem.intercept, "free intercept")
    refuse_if((table.weights != 1).any(), "row weights")
    refuse_if(table.offsets is not None and problem.classifies, "offset")
    return _TYPES[problem.loss, problem.l1_ratio]


PEER = Peer(lambda: importlib.util.find_spec("liblinear") or shutil.which("liblinear-train"), _Fit)
