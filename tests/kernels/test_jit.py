import os
import shutil
from pathlib import Path

import pytest
from support import INPUTS, ROOT, command, execute, python, train

CLEAN, OPTIMUM = INPUTS / "clean.svm", pytest.approx(9.148588524)


def test_sixteen_ranks_share_a_cold_cache_and_recover_from_a_damaged_one(tmp_path):
    env = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    assert command("train", CLEAN, ranks=16, env=env).stderr.count("compiling kernels") == 1
    assert "compiling kernels" not in command("train", CLEAN, ranks=2, env=env).stderr
    for number, file in enumerate(sorted(tmp_path.glob("cache/*/*.nb[ic]"))):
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
