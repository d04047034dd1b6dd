import os
import re
import sys
from pathlib import Path

import pytest
from support import INPUTS, ROOT, command, execute, python, require

from hpcopt.backends.spark.session import missing
from hpcopt.cli.run import COMMANDS

PAGES = "\n".join(path.read_text() for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")])


@pytest.mark.parametrize(
    "page",
    [
        "python.md",
        "formats.md",
        "moving.md",
        "ratings.md",
        "regression.md",
        "tables.md",
        "spark.md",
    ],
)
def test_the_examples_run(page):
    require(page != "spark.md" or not missing(), missing())
    command("train", INPUTS / "clean.svm", "model.h5")
    examples = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)
    assert examples
    for example in examples:
        done = execute(
            python("-c", example),
            env={"SPARK_LOCAL_IP": "127.0.0.1", "PYSPARK_PYTHON": sys.executable},
        )
        assert done.returncode == 0, done.stderr


def test_the_tutorial_runs_and_its_model_beats_a_constant():
    steps = re.findall(r"```sh\n(.*?)```", (ROOT / "docs/tutorial.md").read_text(), re.DOTALL)
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    done = execute(["sh", "-ec", "".join(steps)], env={"PATH": path})
    assert done.returncode == 0, done.stderr
    assert float(re.search(r"AUROC (0\.\d+)", done.stdout)[1]) > 0.65


@pytest.mark.parametrize("name", COMMANDS)
def test_every_option_is_documented(name):
    options = set(re.findall(r"(?m)^  (?:-\w, )?(--[\w-]+)", command(name, "--help").stdout))
    assert not {option for option in options - {"--quiet"} if option not in PAGES}
