"""Running the commands as a user does, and answers that owe nothing to hpcopt."""

import csv
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import pytest
import scipy.sparse as sp
from scipy.special import expit
from sklearn.datasets import dump_svmlight_file

from hpcopt.parallel.launch import own_mpirun

ROOT = Path(__file__).parent.parent
INPUTS = ROOT / "tests" / "inputs"
REFERENCE = Path(os.environ.get("HPCOPT_REFERENCE", "no reference data"), "data").absolute()
PLAIN_LOSSES = ["logistic", "squared-hinge", "squared"]
SLOW_SOLVE = "--solver", "gd", "--preconditioner", "none", "-c", 1000, "--max-iter", 800
needs_reference = pytest.mark.skipif(
    not REFERENCE.is_dir(), reason="HPCOPT_REFERENCE does not name the reference data"
)


def require(available, what):
    """Skip on a user's machine, but never in CI."""
    if not available:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")


def open_mpi():
    """The variables under which `python` and the scripts use Open MPI."""
    mpirun = shutil.which("mpirun.openmpi")
    require(mpirun, "Open MPI")
    allowed = ["OMPI_ALLOW_RUN_AS_ROOT", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM"]
    allowed += ["OMPI_MCA_rmaps_base_oversubscribe"]
    return {"HPCOPT_MPIRUN": mpirun, "MPI4PY_LIBMPI": "libmpi.so.40"} | dict.fromkeys(allowed, "1")


def table(path):
    if not path.exists():
        return []
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def python(*arguments, ranks=1):
    launcher = [own_mpirun(), "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, *map(str, arguments)]


def start(line, env=None, **options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "stdin": subprocess.PIPE}
    env = os.environ | (env or {})
    return subprocess.Popen(line, env=env, start_new_session=True, **pipes | options)


def finish(process, stdin=b"", timeout=240):
    try:
        out, err = process.communicate(stdin, timeout)
    except BaseException:  # Its own timeout, or pytest's.
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGTERM)  # The launcher passes it on to its ranks.
        raise
    return subprocess.CompletedProcess(
        process.args, process.returncode, out.decode(), (err or b"").decode()
    )


def execute(line, stdin=b"", timeout=240, **options):
    return finish(start(line, **options), stdin, timeout)


def command(name, *arguments, ranks=1, code=0, **options):
    done = execute(python("-m", f"hpcopt.{name}", *arguments, ranks=ranks), **options)
    assert done.returncode == code, done.stderr
    assert "Traceback" not in done.stderr
    return done


def train(*arguments, model="model.h5", **options):
    """The JSON summary of a run in the current folder."""
    command("train", "--json", "summary.json", *arguments, model, **options)
    return json.loads(Path("summary.json").read_text())


def refusal(name, *arguments, **options):
    """The one message of a command that must exit with code 2."""
    lines = command(name, *arguments, code=2, **options).stderr.splitlines()
    (message,) = (line for line in lines if "error" in line)
    return message


def json_lines(path):
    return [json.loads(line) for line in Path(path).read_text().splitlines()]


def random_problem(rows=300, columns=40, density=0.2, seed=0, loss="logistic"):
    rng = np.random.default_rng(seed)
    entries = int(rows * columns * density)
    places = rng.integers(rows, size=entries), rng.integers(columns, size=entries)
    x = sp.csr_matrix((rng.standard_normal(entries), places), (rows, columns))
    y = x @ rng.standard_normal(columns) + rng.standard_normal(rows)
    return x, y if loss == "squared" else np.where(y > 0, 1.0, -1.0)


def save_libsvm(path, x, y):
    dump_svmlight_file(x, y, str(path), zero_based=False)
    return str(path)


def pointwise(loss, y, margins):
    """Each row's loss and its first two derivatives."""
    if loss == "logistic":
        p = expit(-y * margins)
        return np.logaddexp(0, -y * margins), -y * p, p * expit(y * margins)
    if loss == "squared-hinge":
        shortfall = np.maximum(0, 1 - y * margins)
        return shortfall**2, -2 * y * shortfall, 2.0 * (shortfall > 0)
    return (margins - y) ** 2, 2 * (margins - y), np.full(y.size, 2.0)


def value_and_gradient(x, y, w, loss="logistic", c=1.0):
    values, slopes, _ = pointwise(loss, y, x @ w)
    return w @ w / 2 + np.sum(c * values), w + x.T @ (c * slopes)


def optimum(x, y, loss="logistic", c=1.0):
    """The least objective, by SciPy, with the proof that it is right to 1e-10."""
    from scipy.optimize import minimize

    def hessian_times(w, v):
        return v + x.T @ (c * pointwise(loss, y, x @ w)[2] * (x @ v))

    found = minimize(
        lambda w: value_and_gradient(x, y, w, loss, c),
        np.zeros(x.shape[1]),
        jac=True,
        hessp=hessian_times,
        method="trust-ncg",
        options={"gtol": 1e-9},
    )
    assert found.jac @ found.jac / 2 <= 1e-10 * found.fun
    return found.fun


def require_root(*programs):
    """For namespaces."""
    path = f"{os.environ['PATH']}:/usr/sbin"
    require(
        os.getuid() == 0 and execute(["unshare", "--net", "--mount", "true"]).returncode == 0,
        "root",
    )
    for program in programs:
        require(shutil.which(program, path=path), program)


def slow_data():
    """With SLOW_SOLVE, a run of a few seconds and many iterations."""
    command("generate", "text", "slow.h5", "--scale", 0.02)
    return "slow.h5"


def wait_for(condition, timeout=120):
    deadline = time.monotonic() + timeout
    while not condition():
        assert time.monotonic() < deadline, "waited too long"
        time.sleep(0.02)


def wait_for_iteration(trace, iteration):
    wait_for(lambda: os.path.exists(trace) and Path(trace).read_text().count("\n") > iteration)


def ranks_in_this_folder():
    """The ids of the hpcopt processes that this test has started."""
    found = []
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            words = (process / "cmdline").read_bytes().split(b"\0")
            if words[1:3] == [b"-m", b"hpcopt.train"] and (process / "cwd").samefile("."):
                found.append(int(process.name))
    return found


def processes_below(pid, word):
    """The ids of a process's descendants whose command lines hold the word."""
    below = psutil.Process(pid).children(recursive=True)
    return [process.pid for process in below if word in str(process.as_dict(["cmdline"]))]
