import os
import resource
import shutil
from pathlib import Path

import pytest
from support import INPUTS, ROOT, command, execute, python, train

CLEAN, OPTIMUM = INPUTS / "clean.svm", pytest.approx(9.148588524)


def test_sixteen_ranks_share_a_cold_cache_and_recover_from_a_damaged_one(tmp_path):
    env = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    assert command("train", CLEAN, ranks=16, env=env).stderr.count("compiling kernels") == 1
    assert "compiling kernels" not in command("train", CLEAN, ranks=2, env=env).stderr
    for number, file in enumerate(sorted(tmp_path.glob("cache/*/*.nbc"))):
        if number % 3 == 0:
            file.write_bytes(file.read_bytes()[:20])
    assert train(CLEAN, ranks=2, env=env)["objective"] == OPTIMUM
    assert "compiling kernels" not in command("train", CLEAN, env=env).stderr


def test_ranks_work_where_no_cache_can_be_written():
    # Files in place of the cache folders stop even root, whom permissions do not.
    shutil.copytree(ROOT / "hpcopt", "hpcopt", ignore=shutil.ignore_patterns("__pycache__"))
    Path("hpcopt/kernels/__pycache__").touch()
    env = {"NUMBA_CACHE_DIR": os.devnull, "XDG_CACHE_HOME": os.devnull, "HOME": os.devnull}
    where = execute(python("-c", "import hpcopt; print(hpcopt.__file__)"), env=env).stdout
    assert where.startswith(os.getcwd())
    assert train(CLEAN, ranks=3, env=env)["objective"] == OPTIMUM


KERNEL = """
import constants
from callee import twice
from hpcopt.kernels.jit import kernel

@kernel
def scaled(x):
    return {} * twice(x) + constants.SHIFT
"""
CALLEE = "from hpcopt.kernels.jit import helper\n\n@helper\ndef twice(x):\n    return {} * x\n"


def write_release(factor=1.0, in_callee=2.0, shift=0.0):
    Path("release.py").write_text(KERNEL.format(factor))
    Path("callee.py").write_text(CALLEE.format(in_callee))
    Path("constants.py").write_text(f"SHIFT = {shift}")


def run_release(before="", room=resource.RLIM_INFINITY):
    """The kernel's value at 1, and whether it came from the cache. `room` limits a file's size."""
    program = (
        f"from release import scaled\n{before}\nprint(scaled(1.0), len(scaled.stats.cache_hits))"
    )
    done = execute(
        python("-c", program),
        env={"NUMBA_CACHE_DIR": os.path.abspath("cache"), "PYTHONDONTWRITEBYTECODE": "1"},
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room)),
    )
    value, hits = done.stdout.split()
    return float(value), hits == "1"


def test_a_kernel_always_computes_what_its_present_source_says():
    write_release()
    assert [run_release(), run_release()] == [(2.0, False), (2.0, True)]
    write_release(factor=3.0)
    assert run_release(room=4096) == (6.0, False)  # The disk is full.
    assert run_release() == (6.0, False)
    write_release(factor=3.0, in_callee=5.0)
    assert run_release() == (15.0, False)
    write_release(factor=3.0, in_callee=5.0, shift=0.5)
    assert run_release() == (15.5, False)
    assert len(list(Path("cache").glob("*/*.nbc"))) == 1


def test_an_upgrade_under_a_running_process_leaves_no_stale_kernel():
    write_release()
    upgrade = f"open('callee.py', 'w').write({CALLEE.format(7.0)!r})"
    assert run_release(before=upgrade) == (2.0, False)
    assert run_release() == (7.0, False)


def test_after_doctor_has_compiled_a_run_on_other_data_compiles_nothing(tmp_path):
    env = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    command("doctor", "--compile", "dense", env=env)
    compiled = set(tmp_path.glob("cache/**/*"))
    command("generate", "dense", "other.h5", "--scale", 0.08, "--seed", 1)
    for c in 3, 30:  # They take different solvers.
        assert train("--intercept", "-c", c, "other.h5", env=env)["converged"]
    assert compiled and set(tmp_path.glob("cache/**/*")) == compiled
