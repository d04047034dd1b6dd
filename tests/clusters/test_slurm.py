"""Every batch script, through a real sbatch on a real two-node Slurm."""

import gzip
import json
import os
import re
import shutil
import signal
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pytest
from manual import assert_shows_its_results, run_page
from support import (
    INPUTS,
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
    require,
    require_root,
    save_libsvm,
    slow_data,
    start,
    train,
    wait_for,
    wait_for_iteration,
)

from hpcopt import load_model
from hpcopt.backends.spark.session import missing
from hpcopt.io import workloads

CLEAN, OPTIMUM = INPUTS / "clean.svm", pytest.approx(9.148588524)


class Slurm:
    def __init__(self, process, folder):
        self.prefix = ["nsenter", "--net", "--target", str(process.pid)]
        path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
        self.env = {"SLURM_CONF": f"{folder}/slurm.conf", "PATH": path}

    def __call__(self, *line, code=0):
        done = execute([*self.prefix, *map(str, line)], env=self.env)
        assert done.returncode == code, done.stderr + self.output()
        return done.stdout

    def script(self, name, *arguments, options=("--wait",), code=0):
        script = ROOT / "slurm" / f"{name}.sbatch"
        return self("sbatch", "--parsable", *options, script, *arguments, code=code).strip()

    def state(self, job):
        return re.search(r"JobState=(\w+)", self("scontrol", "show", "job", job))[1]

    def wait_until_stopped(self, job):
        while (state := self.state(job)) in ("RUNNING", "COMPLETING"):
            time.sleep(0.2)
        return state

    def output(self):
        return "".join(path.read_text() for path in Path().glob("slurm-*.out"))


@pytest.fixture(scope="session")
def slurm():
    require_root("slurmctld", "slurmd", "munged", "ip")
    with tempfile.TemporaryDirectory() as folder:  # Sockets need a short path.
        process = start([ROOT / "tests/clusters/slurm", folder])
        try:
            assert process.stdout.readline() == b"ready\n", process.stderr.read().decode()
            yield Slurm(process, folder)
        finally:
            finish(process)


def summary(name="s.json"):
    return json.loads(Path(name).read_text())


def test_conversion_then_training_on_two_nodes(slurm):
    slurm.script("convert", CLEAN, "my data.h5")
    slurm.script("train", "--json", "s.json", "my data.h5")
    assert (summary()["ranks"], summary()["objective"]) == (8, OPTIMUM)
    assert not list(Path().glob("*.checkpoint"))


def test_days_of_click_logs_become_a_model_in_one_job(slurm):
    Path("my days").mkdir()
    for day in range(3):
        workloads.write_click_log("day", 0.0002, seed=day)
        Path(f"my days/day_{day}.gz").write_bytes(gzip.compress(Path("day").read_bytes()))
    options = "--wait", "--ntasks-per-node=1"
    slurm.script("click-logs", "my days", "days.h5", "m.h5", "--json", "s.json", options=options)
    alone = train("--format", "criteo", "my days")
    assert (summary()["ranks"], summary()["rows"]) == (2, 960)
    assert summary()["objective"] == pytest.approx(alone["objective"], rel=1e-6)


def test_the_tutorial_runs_and_prints_what_it_shows(slurm):
    page = "docs/tutorials/click-log.md"
    assert_shows_its_results(page, run_page(page, slurm.prefix, slurm.env))


def test_ranks_times_threads(slurm):
    options = "--wait", "--nodes=1", "--ntasks-per-node=1", "--cpus-per-task=2"
    slurm.script("train-threads", "--json", "s.json", CLEAN, options=options)
    assert summary()["threads"] == min(2, len(os.sched_getaffinity(0)))
    slurm.script("train-threads", "--json", "s.json", CLEAN)
    assert (summary()["ranks"], summary()["objective"]) == (4, OPTIMUM)


ONE_NODE = "--wait", "--nodes=1", "--ntasks-per-node=2"


@pytest.mark.parametrize(
    ("script", "flags", "key"),
    [
        ("train", ["--search-values", "1,2"], "cross_validation"),
        ("train", ["--checkpoint-every", 0], "objective"),
        ("train-threads", ["--early-stopping", 2, "--holdout", 0.3], "test"),
    ],
)
def test_the_training_scripts_take_options_that_bear_on_the_checkpoint(slurm, script, flags, key):
    table = "--label", "clicked", "--missing=:", INPUTS / "table.csv"
    slurm.script(script, "--json", "s.json", *flags, *table, options=ONE_NODE)
    assert summary()[key] and not list(Path().glob("hpcopt-*"))


def test_the_job_array_takes_a_penalty_and_keeps_its_tasks_files_apart(slurm):
    x, y = random_problem()
    flags = "--lambda", "1e-2", "--json=s.json", "--trace", "t", save_libsvm("data.svm", x, y)
    slurm.script("search-c", *flags, options=["--wait", "--array=3", "--ntasks-per-node=1"])
    assert summary("lambda0.1-s.json")["objective"] == pytest.approx(
        0.1 * optimum(x, y, c=1 / (0.1 * len(y)))
    )
    assert json_lines("lambda0.1-t")


def test_the_job_array_fits_each_c(slurm):
    x, y = random_problem()
    slurm.script("search-c", save_libsvm("data.svm", x, y), options=["--wait", "--array=1,3"])
    for c in "1e-1", "1e1":
        assert summary(f"summary-c{c}.json")["objective"] == pytest.approx(
            optimum(x, y, c=float(c))
        )


def test_the_scaling_study_doubles_the_ranks(slurm):
    job = slurm.script("scaling", CLEAN, options=["--wait", "--ntasks-per-node=2"])
    assert [summary(f"scaling-{job}/{n}.json")["ranks"] for n in (1, 2, 4)] == [1, 2, 4]
    assert "speed-up" in slurm.output() and "efficiency" in slurm.output()
    assert summary(f"scaling-{job}/weak-1.json")["rows"] < summary(f"scaling-{job}/1.json")["rows"]
    assert Path(f"scaling-{job}/scaling.png").read_bytes().startswith(b"\x89PNG")
    job = slurm.script("scaling", "-v", 2, "--json", "s.json", CLEAN, options=ONE_NODE)
    assert summary(f"scaling-{job}/2-s.json")["cross_validation"]["folds"] == 2


# After it has left MPI, a rank lingers: some for longer than srun's --wait.
LINGERING = """
import atexit, os, random, time
if "PMI_RANK" in os.environ:
    delays = [0, 0.3, 4]
    turn = int(os.environ.get("SLURM_RESTART_COUNT", 0)) + int(os.environ["PMI_RANK"])
    atexit.register(time.sleep, delays[turn % 3] + random.uniform(0, 0.3))
"""


@pytest.mark.parametrize("through", ["script", "submit"])
def test_a_signalled_job_requeues_itself_and_ends_with_the_same_weights(slurm, through):
    """The cluster has KillOnBadExit=1. HPCOPT_REQUEUES=20 asks for more requeues in a row."""
    requeues = int(os.environ.get("HPCOPT_REQUEUES", 2))
    solve = *SLOW_SOLVE, "--max-iter", 400 + 150 * requeues, "--gap", 0, "--tol", 0
    Path("sitecustomize.py").write_text(LINGERING)
    arguments = *solve, "--trace", "trace", slow_data(), "model.h5"
    if through == "script":
        line = "sbatch", "--ntasks-per-node=1", ROOT / "slurm/train.sbatch", *arguments
    else:
        line = python("-m", "hpcopt.submit", "--nodes", 2, "train", *arguments)
    job = slurm("env", "PYTHONPATH=.", *line).split()[-1]
    reached = 5
    for _ in range(requeues):
        wait_for_iteration("trace", reached)
        slurm("scancel", "--signal=USR1", job)
        assert slurm.wait_until_stopped(job) == "PENDING", slurm.output()
        reached = len(json_lines("trace")) + 1
        time.sleep(1.5)  # A node refuses a job in the second in which it was revoked.
        slurm("scontrol", "update", f"JobId={job}", "StartTime=now")
    wait_for(lambda: slurm.state(job) != "PENDING")
    assert slurm.wait_until_stopped(job) == "COMPLETED", slurm.output()
    assert slurm.output().count("resuming from iteration") == requeues
    whole = train(*solve, "--threads", 1, "slow.h5", model="whole.h5", ranks=2)
    assert np.array_equal(load_model("model.h5").weights, load_model("whole.h5").weights)
    assert [line["iteration"] for line in json_lines("trace")] == [*range(whole["iterations"] + 1)]
    # The run has stopped at --max-iter, so it can go on.
    assert f"--checkpoint hpcopt-{job}.checkpoint" in slurm.output()
    assert [path.name for path in Path().glob(f"hpcopt-{job}.*")] == [f"hpcopt-{job}.checkpoint"]


def test_a_killed_rank_ends_the_job(slurm):
    arguments = *SLOW_SOLVE, "--trace", "trace", slow_data()
    job = slurm.script("train", *arguments, options=["--ntasks-per-node=1"])
    wait_for_iteration("trace", 5)
    os.kill(ranks_in_this_folder()[1], signal.SIGKILL)
    wait_for(lambda: not ranks_in_this_folder(), timeout=10)
    wait_for(lambda: slurm.state(job) == "FAILED")


def test_plain_srun_is_refused_with_its_cure(slurm):
    srun = "srun", "-n", 2, "--kill-on-bad-exit=0", "--output=slurm-0.out"
    slurm(*srun, *python("-m", "hpcopt.train", CLEAN), code=2)
    assert slurm.output().count("srun --mpi=pmi2") == 1


IN_PYTHON = """
import hpcopt
from mpi4py import MPI
from hpcopt.errors import InputError
square = lambda w: (w @ w, 2 * w)
assert hpcopt.minimize(square, [1.0], comm=MPI.COMM_SELF).success
for call in (
    lambda: hpcopt.minimize(square, [1.0], comm=MPI.COMM_WORLD),
    lambda: hpcopt.Ridge(comm=MPI.COMM_WORLD).fit([[0.0], [1.0]], [0.0, 1.0]),
):
    try:
        call()
    except InputError as error:
        print(error)
"""


def test_plain_srun_is_refused_in_python_too(slurm):
    assert slurm("srun", "-n", 2, *python("-c", IN_PYTHON)).count("srun started 2 ranks") == 4


def test_an_interactive_shell_is_no_lone_copy_but_the_tasks_that_it_starts_are(slurm):
    require(shutil.which("script"), "script")
    run = f"{sys.executable} -m hpcopt train {CLEAN}"
    Path("typed").write_text(
        f"{run} --json 1.json\n{run} -n 2 --json 2.json\n"
        f"srun --overlap --mpi=none -n 2 {run} 2>refusal\ntouch done\n"
    )
    shell = "srun --mpi=pmi2 -N 1 -n 2 --pty sh"
    process = start([*slurm.prefix, "script", "-qc", shell, os.devnull], env=slurm.env)
    process.stdin.write(b". ./typed </dev/null; exit\n")
    process.stdin.flush()
    try:
        wait_for(Path("done").exists, timeout=90)
    finally:
        said = finish(process, timeout=10).stdout
    assert [summary(f"{ranks}.json")["ranks"] for ranks in (1, 2)] == [1, 2], said
    assert Path("refusal").read_text().count("srun --mpi=pmi2") == 1


def test_what_the_user_typed_beats_sbatchs_variables_and_the_submitting_job(slurm):
    leaked = "SBATCH_PARTITION=none", "SBATCH_TIMELIMIT=1", "SBATCH_NO_REQUEUE=1"
    flags = "--wait", "--partition", "p", "--time", 90, "--cpus-per-task", 2
    submit = python("-m", "hpcopt.submit", *flags, "train", "--json", "s.json", CLEAN)
    # The submitting job is one task of a step, with little memory and one thread.
    outer = "srun", "--mpi=pmi2", "--mem=50", "--export=ALL,OMP_NUM_THREADS=1"
    job = slurm(*outer, "env", *leaked, *submit).split()[-1]
    shown = slurm("scontrol", "show", "job", job)
    assert all(fact in shown for fact in ("TimeLimit=01:30:00", "Partition=p", "Requeue=1"))
    assert summary()["threads"] == min(2, len(os.sched_getaffinity(0)))


def test_a_batch_script_that_inherits_a_steps_variables_is_no_lone_copy(slurm):
    line = " ".join(python("-m", "hpcopt.train", "--json", "s.json", CLEAN))
    slurm("env", "SLURM_STEP_NUM_TASKS=4", "sbatch", "--wait", f"--wrap={line}")
    assert summary()["objective"] == OPTIMUM


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["train", CLEAN, "nowhere/model.h5"], "does not exist"),
        (["train", "--label", "absent", INPUTS / "table.csv"], "absent"),
        (["train", "--init", CLEAN, INPUTS / "table.csv"], "clean.svm"),
        (["train", "-"], "standard input"),
        (["predict", CLEAN, "absent.h5"], "absent.h5: no such file"),
        (["--output", "logs/%j.out", "train", CLEAN], "logs is not a folder"),
        (["--nodes", 2, "--mpi", "pmi3", "train", CLEAN], "pmi2"),
    ],
)
def test_a_mistake_is_refused_before_the_queue(slurm, arguments, cause):
    assert cause in refusal("submit", *arguments, env=slurm.env)
    assert not os.listdir()


def test_submit_keeps_awkward_text_as_text(slurm):
    name = "a 'b' \"c\" $(touch hacked) `touch hacked`\r\n#SBATCH --bad\n\\"
    title = 'it\'s "my" #1 $job\\'
    shutil.copy(CLEAN, name)
    options = "--wait", "--nodes", 2, "--time", "5:00", "--partition", "p", "--job-name", title
    job = slurm(*python("-m", "hpcopt.submit", *options, "train", name, f"{name}.h5")).split()[-1]
    assert load_model(f"{name}.h5").settings["objective"] == OPTIMUM
    assert f"JobName={title}\n" in slurm("scontrol", "show", "job", job)
    assert not os.path.exists("hacked")


def test_a_dry_run_prints_the_script_and_mistakes_are_caught_before_the_queue():
    script = command(
        "submit", "--dry-run", "--time", "10", "--account", "lab", "train", "data.h5"
    ).stdout
    assert {"#SBATCH --account=lab", "#SBATCH --signal=USR1@150"} <= set(script.splitlines())
    assert not os.listdir()
    assert "line breaks" in refusal("submit", "--dry-run", "--account", "a\nb", "train", "data.h5")
    assert "--solver" in refusal("submit", "--dry-run", "train", "--solver", "best", "data.h5")


def test_spark_runs_inside_an_allocation(slurm):
    require(not missing(), missing())
    exports = "--export=ALL,SPARK_MASTER_HOST=127.0.0.1,SPARK_LOCAL_IP=127.0.0.1"
    options = "--wait", "--cpus-per-task=1", exports
    slurm.script("spark", "--json", "summary.json", CLEAN, "model.h5", options=options)
    summary = json.loads(Path("summary.json").read_text())
    assert (summary["backend"], summary["ranks"], summary["objective"]) == ("spark", 2, OPTIMUM)
