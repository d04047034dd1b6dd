"""Every batch script, through a real sbatch on a real two-node Slurm."""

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


def test_ranks_times_threads(slurm):
    options = "--wait", "--nodes=1", "--ntasks-per-node=1", "--cpus-per-task=2"
    slurm.script("train-threads", "--json", "s.json", CLEAN, options=options)
    assert summary()["threads"] == min(2, len(os.sched_getaffinity(0)))
    slurm.script("train-threads", "--json", "s.json", CLEAN)
    assert (summary()["ranks"], summary()["objective"]) == (4, OPTIMUM)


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
    assert "speed-up" in slurm.output()


@pytest.mark.parametrize("through", ["script", "submit"])
def test_a_signalled_job_requeues_itself_and_ends_with_the_same_weights(slurm, through):
    arguments = *SLOW_SOLVE, "--trace", "trace", slow_data(), "model.h5"
    if through == "script":
        job = slurm.script("train", *arguments, options=["--ntasks-per-node=1"])
    else:
        job = slurm(*python("-m", "hpcopt.submit", "--nodes", 2, "train", *arguments)).split()[-1]
    wait_for_iteration("trace", 5)
    slurm("scancel", "--signal=USR1", job)
    wait_for(lambda: slurm.state(job) == "PENDING")
    time.sleep(2)  # A node refuses a job in the second in which it was revoked.
    slurm("scontrol", "update", f"JobId={job}", "StartTime=now")
    wait_for(lambda: slurm.state(job) == "COMPLETED")
    assert "resuming from iteration" in slurm.output()
    whole = train(*SLOW_SOLVE, "--threads", 1, "slow.h5", model="whole.h5", ranks=2)
    assert np.array_equal(load_model("model.h5").weights, load_model("whole.h5").weights)
    assert [line["iteration"] for line in json_lines("trace")] == [*range(whole["iterations"] + 1)]


def test_a_killed_rank_ends_the_job(slurm):
    arguments = *SLOW_SOLVE, "--trace", "trace", slow_data()
    job = slurm.script("train", *arguments, options=["--ntasks-per-node=1"])
    wait_for_iteration("trace", 5)
    os.kill(ranks_in_this_folder()[1], signal.SIGKILL)
    wait_for(lambda: not ranks_in_this_folder(), timeout=10)
    wait_for(lambda: slurm.state(job) == "FAILED")


def test_plain_srun_is_refused_with_its_cure(slurm):
    slurm("srun", "-n", 2, "--output=slurm-0.out", *python("-m", "hpcopt.train", CLEAN), code=2)
    assert slurm.output().count("srun --mpi=pmi2") == 1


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
