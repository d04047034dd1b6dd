import os
import signal
import time
from pathlib import Path

import numpy as np
import pytest
from building import SMOOTH_SOLVERS, fit_arrays, workers_of
from problems import CASES, sample
from support import (
    ROOT,
    SLOW_SOLVE,
    command,
    execute,
    finish,
    json_lines,
    optimum,
    python,
    random_problem,
    ranks_in_this_folder,
    refusal,
    require_root,
    save_libsvm,
    slow_data,
    start,
    train,
    wait_for_iteration,
)

from hpcopt import load_model
from hpcopt.io import workloads
from hpcopt.linear.problem import LinearProblem
from hpcopt.optimize.checkpoints.checkpointer import Checkpointer
from hpcopt.optimize.stopping import StopRules


def resumes_exactly(x, y, stops, problem=LinearProblem(c=100), **settings):
    def fit(max_iter, path=None):
        workers = workers_of(threads=2)
        checkpoint = path and Checkpointer(path, 600, workers.comm)
        rules = StopRules(gap=0.0, max_iter=max_iter)
        return fit_arrays(x, y, problem, rules, workers=workers, checkpoint=checkpoint, **settings)

    whole, _ = fit(stops[-1])
    for stop in stops:
        resumed, trace = fit(stop, "checkpoint")
    assert trace[0].iteration == stops[-2]
    assert np.array_equal(resumed.model.weights, whole.model.weights)
    assert resumed.progress.line_search_evaluations == whole.progress.line_search_evaluations


@pytest.mark.parametrize("solver", SMOOTH_SOLVERS)
def test_every_solver_resumes_bit_for_bit(solver):
    resumes_exactly(*random_problem(400, 600, 0.03), (0, 1, 3, 5), solver=solver)


@pytest.mark.parametrize(("name", "scale"), [("text", 0.04), ("dense", 0.02)])
def test_auto_resumes_bit_for_bit_in_mixed_precision(name, scale):
    resumes_exactly(*getattr(workloads, name)(scale), (1, 2))


@pytest.mark.parametrize(
    ("name", "solver"),
    [
        ("softmax", "auto"),
        ("softmax", "fadl"),
        ("softmax lasso", "auto"),
        ("bounds", "lbfgs"),
        ("hinge", "auto"),
        ("hinge with an intercept", "dual-cd"),
        ("lasso", "working-set"),
        ("lasso", "cholesky"),
        ("hinge with an intercept", "cocoa"),
    ],
)
def test_every_kind_of_problem_resumes_bit_for_bit(name, solver):
    problem, classes = CASES[name]
    resumes_exactly(*sample(classes), [1, 2, 4], problem, solver=solver)


def test_a_checkpoint_resumes_on_another_number_of_ranks():
    command("generate", "clicks", "data.h5", "--scale", 0.1)
    whole = train("data.h5")
    train("--checkpoint", "c", "--max-iter", 1, "data.h5", ranks=3)
    resumed = train("--checkpoint", "c", "--trace", "trace", "data.h5", ranks=2)
    assert json_lines("trace")[0]["iteration"] == 1
    assert resumed["converged"]
    assert resumed["objective"] == pytest.approx(whole["objective"], rel=1e-6)


@pytest.mark.parametrize(("ranks", "signum"), [(1, signal.SIGTERM), (2, signal.SIGUSR1)])
def test_a_signal_leaves_a_checkpoint_and_the_same_command_goes_on(ranks, signum):
    arguments = *SLOW_SOLVE, "--checkpoint", "c", "--trace", "trace", slow_data()
    process = start(python("-m", "hpcopt.train", *arguments, "model.h5", ranks=ranks))
    wait_for_iteration("trace", 5)
    process.send_signal(signum)
    assert finish(process).returncode == 75
    assert not os.path.exists("model.h5")
    summary = train(*arguments, ranks=ranks)
    assert [line["iteration"] for line in json_lines("trace")] == [
        *range(summary["iterations"] + 1)
    ]
    train(*SLOW_SOLVE, "slow.h5", model="whole.h5", ranks=ranks)
    assert np.array_equal(load_model("model.h5").weights, load_model("whole.h5").weights)


@pytest.mark.parametrize("ranks", [1, 2])
def test_ctrl_c_keeps_the_weights_so_far_and_the_earlier_model(ranks):
    Path("model.h5").write_text("precious")
    arguments = *SLOW_SOLVE, "--trace", "trace", slow_data(), "model.h5"
    process = start(python("-m", "hpcopt.train", *arguments, ranks=ranks))
    wait_for_iteration("trace", 5)
    process.send_signal(signal.SIGINT)
    assert finish(process).returncode == 130
    assert Path("model.h5").read_text() == "precious"
    kept = load_model("model.interrupted.h5").settings["objective"]
    assert kept == json_lines("trace")[-1]["objective"]


def test_another_runs_checkpoint_is_refused_by_its_difference_and_left_alone():
    x, y = random_problem()
    train("--checkpoint", "c", "--max-iter", 1, save_libsvm("data.svm", x, y))
    saved = Path("c").read_bytes()
    flipped, nudged = y.copy(), x.copy()
    flipped[7] *= -1
    nudged.data[100] += 0.001
    cases = [
        (["-c", 2, "data.svm"], "c was 1.0 and is now 2.0"),
        (["--solver", "ncg", "data.svm"], "solver was auto"),
        ([save_libsvm("fewer.svm", x[1:], y[1:])], "rows was 300 and is now 299"),
        ([save_libsvm("flipped.svm", x, flipped)], "other values or labels"),
        ([save_libsvm("nudged.svm", nudged, y)], "other values or labels"),
    ]
    for arguments, difference in cases:
        assert difference in refusal("train", "--checkpoint", "c", *arguments, ranks=2)
        assert Path("c").read_bytes() == saved
    for damaged in (
        b"",
        saved[:-50],
        saved[:-900] + bytes(900),
        saved.replace(b"logistic", b"logistik"),
    ):
        Path("c").write_bytes(damaged)
        assert "c: this checkpoint is damaged" in refusal("train", "--checkpoint", "c", "data.svm")
        assert Path("c").read_bytes() == damaged


def test_fifty_kills_never_leave_a_half_written_file():
    x, y = random_problem(300, 2000, 0.01)
    save_libsvm("data.svm", x, y)
    done = execute(python(ROOT / "tests/optimize/kill_writers.py", "data.svm", 50))
    assert done.returncode == 0, done.stderr
    assert train("--checkpoint", "checkpoint", "--solver", "lbfgs", "data.h5")["objective"] == (
        pytest.approx(optimum(x, y), rel=1e-6)
    )


@pytest.mark.parametrize(
    "arguments",
    [
        "convert big.svm full/old.h5",
        "train big.svm full/old.h5",
        "train --max-iter 1 --checkpoint-every 0 --checkpoint full/new.h5 big.svm",
        "predict big.svm model.h5 full/old.h5",
    ],
)
@pytest.mark.parametrize("ranks", [1, 2])
def test_a_full_disk_gives_one_error_and_keeps_the_old_file(arguments, ranks):
    require_root()
    train(save_libsvm("big.svm", *random_problem(20_000, 9000, 2e-4)))
    os.mkdir("full")
    script = "mount -t tmpfs -o size=16k none full; echo old >full/old.h5"
    script += '; "$@"; echo $? $(ls -A full) $(cat full/*)'
    name, *rest = arguments.split()
    line = python("-m", f"hpcopt.{name}", "-q", *rest, ranks=ranks)
    done = execute(["unshare", "--mount", "sh", "-c", script, "sh", *line])
    assert done.stdout.split()[-3:] == ["1", "old.h5", "old"]
    assert done.stderr.count("not written: No space left on device") == 1
    assert "Traceback" not in done.stderr


def test_a_killed_rank_ends_the_job_and_leaves_no_process():
    process = start(
        python("-m", "hpcopt.train", *SLOW_SOLVE, "--trace", "trace", slow_data(), ranks=3)
    )
    wait_for_iteration("trace", 5)
    ranks = ranks_in_this_folder()
    assert len(ranks) == 3
    os.kill(ranks[1], signal.SIGKILL)
    assert finish(process, timeout=10).returncode != 0
    time.sleep(0.5)
    assert not ranks_in_this_folder()
