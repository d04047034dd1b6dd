import json
import os
from pathlib import Path

import numpy as np
import pytest
import threadpoolctl
from support import INPUTS, execute, optimum, python, random_problem, save_libsvm, train

from hpcopt.parallel.communicator import Communicator
from hpcopt.parallel.threads import cores_for_rank, start_workers

# Each rank believes that it has a host of 8 cores, and rank 0 alone is limited to one thread.
UNEVEN = """
import os, runpy, socket
from hpcopt.parallel.launch import launcher
socket.gethostname = lambda: f"node{launcher().rank}"
os.sched_getaffinity, os.cpu_count = (lambda _: set(range(8))), (lambda: 8)
os.environ["OMP_NUM_THREADS"] = "8" if launcher().rank else "1"
runpy.run_module("hpcopt.train", run_name="__main__", alter_sys=True)
"""


def test_ranks_with_different_threads_read_every_row_once():
    x, y = random_problem(1000, 20, 0.5)
    copies = 80  # Some 18 MB, which takes a rank of one thread several rounds to read.
    Path("data.svm").write_text(copies * Path(save_libsvm("once.svm", x, y)).read_text())
    done = execute(python("-c", UNEVEN, "--json", "s.json", "data.svm", ranks=2))
    assert done.returncode == 0, done.stderr
    summary = json.loads(Path("s.json").read_text())
    assert summary["rows"] == copies * len(y)
    assert summary["objective"] == pytest.approx(optimum(x, y, c=copies), rel=1e-6)


def test_one_cpu_from_slurm_means_one_thread():
    env = {"SLURM_JOB_ID": "1", "SLURM_CPUS_ON_NODE": "1"}
    assert train(INPUTS / "clean.svm", env=env)["threads"] == 1


def test_tasks_that_fit_alone_share_their_nodes_cpus(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)))
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr("hpcopt.parallel.cgroups.core_limit", lambda: 64)
    step = {"STEP_NUM_TASKS": 11, "STEP_TASKS_PER_NODE": "4(x2),3", "NODEID": 2, "CPUS_ON_NODE": 6}
    for name, value in step.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    assert cores_for_rank(Communicator()) == 2


def blas_limits():
    np.ones((2, 2)) @ np.ones(2)
    pools = threadpoolctl.threadpool_info()
    return {pool["num_threads"] for pool in pools if "numpy" in pool["filepath"]}


def test_fits_that_overlap_leave_the_limit_of_blas_as_they_found_it():
    with threadpoolctl.threadpool_limits(3):
        first, second = start_workers(Communicator()), start_workers(Communicator())
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert blas_limits() == {1}
        second.__exit__(None, None, None)
        assert blas_limits() == {3}
