"""The launch scripts, on this machine and on several hosts, with MPICH and with Open MPI."""

import json
import os
import re
import shutil
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from support import INPUTS, ROOT, command, execute, open_mpi, python, refusal, require_root

from hpcopt import load_model
from hpcopt.io.options import ReadOptions
from hpcopt.io.parts import plan_reading, read_part

CLEAN = INPUTS / "clean.svm"


@pytest.fixture(params=["MPICH", "Open MPI"])
def mpi(request, tmp_path):
    """The environment for the scripts, in which this Python's packages count as set up."""
    (tmp_path / "venv/installed").mkdir(parents=True)
    (tmp_path / "venv/bin").symlink_to(Path(sys.executable).parent)
    for part in "base", "mpich":
        shutil.copy(ROOT / "setup.cfg", tmp_path / "venv/installed" / part)
    env = open_mpi() if request.param == "Open MPI" else {}
    return request.param, env | {"HPCOPT_VENV": str(tmp_path / "venv")}


def succeed(*line, env):
    done = execute([*map(str, line)], env=env)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def trained(ranks):
    summary = json.loads(Path("s.json").read_text())
    return (summary["ranks"], summary["objective"]) == (ranks, pytest.approx(9.148588524))


def test_on_a_workstation(mpi):
    name, env = mpi
    succeed(ROOT / "launch/workstation", 3, "train", "--json", "s.json", CLEAN, env=env)
    assert trained(3)
    report = succeed(*python("-m", "hpcopt.doctor"), env=env)
    assert name in report
    assert "matches the library" in report
    assert "MB/s" in report


def test_on_a_list_of_hosts(mpi):
    require_root("ip", "tc")
    Path("hostfile").write_text("h1 # the first\r\nh2\r\n")
    hosts, env = [ROOT / "tests/clusters/hosts", 2, ROOT / "launch/hosts"], mpi[1]
    succeed(*hosts, "hostfile", 4, "train", "--json", "s.json", CLEAN, env=env)
    assert trained(4)
    report = succeed(*hosts, "h1,h2", 2, "doctor", env=env)
    assert "h1: 1 rank" in report
    assert "h2: 1 rank" in report


def test_open_mpis_launcher_on_mpich_is_refused_once_and_diagnosed():
    env = {"HPCOPT_MPIRUN": open_mpi()["HPCOPT_MPIRUN"]}
    done = execute(python("-m", "hpcopt", "train", "-n", 3, CLEAN), env=env)
    assert (done.returncode, done.stderr.count("another MPI")) == (2, 1)
    assert not os.listdir()
    assert "HPCOPT_MPIRUN" in command("doctor", env=env, code=1).stdout


def test_a_message_of_more_than_two_to_the_31_elements(mpi):
    Path("sum.py").write_text(
        "import numpy as np\n"
        "from mpi4py import MPI\n"
        "from hpcopt.parallel.communicator import Communicator\n"
        "total = Communicator(MPI.COMM_WORLD).sum(np.ones(2**31 + 9, np.int8))\n"
        "assert total.min() == total.max() == 2\n"
    )
    line = "from hpcopt.parallel.mpirun import launcher_line; print(*launcher_line(2))"
    succeed(*succeed(*python("-c", line), env=mpi[1]).split(), *python("sum.py"), env=mpi[1])


def huge_store(rows=600_000, width=4000):
    """2.4 billion entries, of which only the last row's take room on disk."""
    with h5py.File("huge.h5", "w") as file:
        file.attrs.update(kind="data store", format_version=1, index_base=0, features=width)
        file["offsets"], file["labels"] = np.arange(rows + 1) * width, np.arange(rows) % 2
        file.create_dataset("values", (rows * width,), "f8")[-width:] = np.arange(1, width + 1)
        file.create_dataset("indices", (rows * width,), "u4")[-width:] = np.arange(width)
    return rows, width


def test_row_offsets_past_two_to_the_31_find_their_entries():
    rows, width = huge_store()
    (block,) = read_part(plan_reading(["huge.h5"], ReadOptions()), ["huge.h5"], rows - 1, rows)
    assert np.array_equal(block.features.values, np.arange(1, width + 1))


def test_data_that_cannot_fit_is_refused_before_loading_with_the_nodes_it_needs():
    huge_store()
    message = refusal("train", "huge.h5", ranks=2, env={"SLURM_MEM_PER_NODE": "4000"})
    assert "needs about 29.1 GB" in message
    assert "10 such nodes would do" in message


def test_across_hosts_auto_times_the_network_and_says_how_to_pin_its_choice():
    require_root("ip", "tc")
    command("generate", "text", "data.h5", "--scale", 0.04)
    line = python("-m", "hpcopt", "train", "--hosts", "h1,h2", "--threads", 1, "data.h5")
    hosts = [ROOT / "tests/clusters/hosts", "2"]
    pin = re.search(r"pin it with (.*)", execute([*hosts, *line, "auto.h5"]).stderr)[1]
    succeed(*hosts, *line, "pinned.h5", *pin.split(), env={})
    assert np.array_equal(load_model("auto.h5").weights, load_model("pinned.h5").weights)


def test_where_a_round_costs_far_more_than_a_pass_auto_takes_fadl():
    require_root("ip", "tc")
    command("generate", "text", "data.h5", "--scale", 0.04)
    line = python("-m", "hpcopt", "train", "--hosts", "h1,h2", "--json", "s.json", "data.h5")
    succeed(
        ROOT / "tests/clusters/hosts", 2, *line, env={"LINK_RATE": "2mbit", "LINK_BURST": "16kb"}
    )
    summary = json.loads(Path("s.json").read_text())
    assert (summary["solver"], summary["converged"]) == ("fadl", True)
