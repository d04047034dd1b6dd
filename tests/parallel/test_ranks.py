import json
import os
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from support import (
    INPUTS,
    ROOT,
    command,
    execute,
    open_mpi,
    optimum,
    python,
    random_problem,
    refusal,
    save_libsvm,
    train,
    value_and_gradient,
)

from hpcopt import load_model

CLEAN = INPUTS / "clean.svm"


@pytest.mark.parametrize(
    ("library", "ranks", "chosen"),
    [
        ("Open MPI", 2, "distributed and not references"),
        ("MPICH", 3, ""),
        ("MPICH", 8, "references or sharded_vectors_give"),
    ],
)
def test_the_mpi_suite_passes_on_real_ranks(library, ranks, chosen, monkeypatch):
    for name, value in (open_mpi() if library == "Open MPI" else {}).items():
        monkeypatch.setenv(name, value)
    options = "--only-mpi", "-x", "-q", "--timeout=200", "-p", "no:cacheprovider"
    done = execute(
        python(
            "-m",
            "mpi4py",
            "-m",
            "pytest",
            *options,
            "-k",
            chosen,
            "tests/backends/mpi",
            ranks=ranks,
        ),
        cwd=ROOT,
        timeout=500,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count(" passed") == ranks


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_any_number_of_ranks_finds_the_optimum_even_with_empty_and_one_class_ranks(ranks):
    x, y = random_problem(12, 9, 0.5)
    x, y = x[np.argsort(y)], np.sort(y)
    command("convert", save_libsvm("data.svm", x, y), "data.h5")
    assert train("data.h5", ranks=ranks)["objective"] == pytest.approx(optimum(x, y), rel=1e-6)


@pytest.mark.parametrize("ranks", [16, 64])
def test_a_wide_model_is_fitted_resumed_and_tested_on_many_ranks_some_of_them_empty(ranks):
    x, y = random_problem(12, 80_000, 0.2)
    data, saving = save_libsvm("data.svm", x, y), ("--solver", "mixed-lbfgs", "--checkpoint", "c")
    train(*saving, "--max-iter", 0, data, ranks=2)
    summary = train(*saving, "--test", data, data, model="model.h5", ranks=ranks)
    # The optimum lies in the span of the rows, where the problem is small.
    rows = sp.csr_matrix(np.linalg.cholesky((x @ x.T).toarray()))
    assert summary["objective"] == pytest.approx(optimum(rows, y), rel=1e-6)
    saved = value_and_gradient(x, y, np.resize(load_model("model.h5").coef_[0], x.shape[1]))[0]
    assert saved == pytest.approx(summary["objective"], rel=1e-9)
    assert summary["test"]["accuracy"] == 1


def test_a_wide_model_takes_under_three_collectives_for_each_pass():
    command("generate", "clicks", "data.h5", "--scale", 0.05)
    summary = train("--threads", 1, "data.h5", ranks=2)
    assert summary["solver"] == "mixed-lbfgs"
    assert summary["comm_rounds"] < 2.7 * summary["data_passes"]


@pytest.mark.parametrize("solver", ["fadl", "tera", "admm", "cocoa", "dane", "sgd"])
def test_the_local_methods_cope_with_an_empty_rank(solver):
    x, _ = random_problem(3, 9, 1.0, seed=1)
    summary = train("--solver", solver, save_libsvm("data.svm", x, np.array([1, -1, 1])), ranks=4)
    best = optimum(x, np.array([1, -1, 1]))
    assert summary["objective"] == pytest.approx(best, rel=0.01 if solver == "sgd" else 1e-6)


def test_two_runs_on_the_same_ranks_give_identical_weights():
    command("generate", "clicks", "data.h5", "--scale", 0.1)
    for model in "a.h5", "b.h5":
        train("--threads", 2, "data.h5", model=model, ranks=3)
    assert np.array_equal(load_model("a.h5").weights, load_model("b.h5").weights)


def test_the_hpcopt_command_starts_the_ranks():
    done = execute([Path(sys.executable).with_name("hpcopt"), "train", "-n", "3", CLEAN])
    assert "on 3 ranks" in done.stdout


def test_ranks_share_the_cores_among_their_threads():
    cores = len(os.sched_getaffinity(0))
    assert train(CLEAN, ranks=2, env={"OMP_NUM_THREADS": "64"})["threads"] <= max(1, cores // 2)


def test_a_crash_on_some_ranks_ends_the_job_with_one_message():
    Path("crash.py").write_text(
        "from mpi4py import MPI\n"
        "from hpcopt.cli import run, train\n"
        "if MPI.COMM_WORLD.rank in (1, 2):\n"
        "    train.fit_linear = lambda *arguments, **options: 1 / 0\n"
        "run.main('train')\n"
    )
    done = execute(python("crash.py", CLEAN, ranks=4), timeout=60)
    assert done.returncode in (1, signal.SIGKILL)  # MPICH may report the ranks that it has killed.
    assert done.stderr.count("ZeroDivisionError") == 1


def test_a_launcher_of_another_mpi_is_refused():
    # What Open MPI's mpirun leaves in the environment, which means nothing to MPICH.
    env = {"OMPI_COMM_WORLD_SIZE": "4", "OMPI_COMM_WORLD_RANK": "0"}
    assert "another MPI" in refusal("train", CLEAN, env=env)
    assert train(CLEAN, env={"SLURM_NTASKS": "4"})["ranks"] == 1


def test_help_and_a_plain_run_need_no_mpi():
    env = {"MPI4PY_LIBMPI": "no-such-library"}
    assert train(CLEAN, env=env)["converged"]
    env |= {"PMI_SIZE": "2", "PMI_RANK": "0"}
    assert "--solver" in command("train", "--help", env=env).stdout
    assert "no MPI library" in refusal("train", CLEAN, env=env)


def on_mixed_processors(*arguments):
    """Run Python on two ranks whose BLAS rounds differently."""
    if "avx2" not in Path("/proc/cpuinfo").read_text():
        pytest.skip("needs an x86 processor with AVX2")
    launcher, _, _, *line = python(*arguments, ranks=2)
    first, second = (
        ["-n", "1", "-env", "OPENBLAS_CORETYPE", kind] for kind in ("Haswell", "Sandybridge")
    )
    done = execute([launcher, *first, *line, ":", *second, *line], timeout=400)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("options", [["-c", 3000], ["--hidden", 4, "--max-iter", 60]], ids=str)
def test_ranks_whose_blas_rounds_differently_report_the_saved_models_objective(options):
    x, y = random_problem(400, 500, 0.05)
    given = "--threads", 1, "--json", "s.json", *options, save_libsvm("d", x, y)
    on_mixed_processors("-m", "hpcopt.train", *given, "m.h5")
    reported = json.loads(Path("s.json").read_text())["objective"]
    again = train(*options, "--init", "m.h5", "--max-iter", 0, "d")
    assert again["objective"] == pytest.approx(reported, rel=1e-12)


def test_every_solver_and_family_passes_on_mixed_processors():
    options = "--only-mpi", "-x", "-q", "--timeout=200", "-p", "no:cacheprovider"
    chosen = "-k", "not references and not every_line and not random_tables"
    on_mixed_processors(
        "-m", "mpi4py", "-m", "pytest", *options, *chosen, ROOT / "tests/backends/mpi"
    )
