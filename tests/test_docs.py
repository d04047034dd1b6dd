import re

import pytest
from support import INPUTS, ROOT, command, execute, python

from hpcopt.cli.run import COMMANDS

PAGES = "\n".join(path.read_text() for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")])


@pytest.mark.parametrize("page", ["python.md", "formats.md"])
def test_the_examples_run(page):
    command("train", INPUTS / "clean.svm", "model.h5")
    examples = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)
    assert examples
    for example in examples:
        done = execute(python("-c", example))
        assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("name", COMMANDS)
def test_every_option_is_documented(name):
    options = set(re.findall(r"(?m)^  (?:-\w, )?(--[\w-]+)", command(name, "--help").stdout))
    assert not {option for option in options - {"--quiet"} if option not in PAGES}
