import os
import shutil
import sys
import sysconfig
from pathlib import Path

import pytest
from support import INPUTS, ROOT, execute, python

from hpcopt.parallel.launch import own_mpirun


def succeed(*line, **options):
    done = execute([*map(str, line)], **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_an_installed_copy_runs_the_main_job(route, tmp_path):
    source = tmp_path / "source"
    shutil.copytree(
        ROOT / "hpcopt", source / "hpcopt", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in "setup.cfg", "pyproject.toml", "README.md":
        shutil.copy(ROOT / name, source)
    if route == "wheel":
        succeed(*python("-m", "build", "--outdir", "dist", source))
        (package,) = Path("dist").glob("*.whl")
    else:
        git = "git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.org"
        for action in ["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "test"]:
            succeed(*git, *action)
        package = f"git+{source.as_uri()}"

    # A new environment that borrows the dependencies, but not the editable hpcopt, from this one.
    succeed(sys.executable, "-m", "venv", "--without-pip", "env")
    fresh = tmp_path / "env/bin/python"
    succeed(*python("-m", "pip", "--python", fresh, "install", "--no-deps", package))
    shutil.rmtree(source)
    (packages,) = tmp_path.glob("env/lib/*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    env = {"LD_LIBRARY_PATH": f"{sys.prefix}/lib:{os.environ.get('LD_LIBRARY_PATH', '')}"}

    assert str(packages) in succeed(fresh, "-c", "import hpcopt; print(hpcopt.__file__)")
    succeed("env/bin/hpcopt", "convert", INPUTS / "clean.svm", "data.h5")
    trained = succeed(
        own_mpirun(), "-n", 2, fresh, "-m", "hpcopt.train", "data.h5", "m.h5", env=env
    )
    assert "9.14858" in trained
    assert len(succeed(fresh, "-m", "hpcopt.predict", "data.h5", "m.h5").split()) == 24
