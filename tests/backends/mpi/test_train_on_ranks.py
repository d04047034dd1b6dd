import json
import logging
import os
from pathlib import Path

import pytest
from support import INPUTS, table

from hpcopt.cli.run import _run

pytestmark = pytest.mark.mpi(min_size=2)


@pytest.mark.parametrize("case", table(INPUTS / "cases.tsv"), ids=lambda case: case["file"])
def test_files_as_users_bring_them(case, world, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(world.bcast(tmp_path))
    monkeypatch.setattr(logging.getLogger("hpcopt"), "handlers", [])  # Each run adds one.
    arguments = *case["options"].split(), str(INPUTS / case["file"]), "model.h5"
    code = _run("train", ["-q", "--json", "summary.json", *arguments])
    said = "".join(world.allgather(capsys.readouterr().err))
    if case["expected"].startswith("error: "):
        (message,) = said.splitlines()
        assert code == 2 and not os.listdir()
        assert case["file"] in message and case["expected"].removeprefix("error: ") in message
    else:
        summary = json.loads(Path("summary.json").read_text())
        assert (code, summary["ranks"]) == (0, world.size)
        assert summary["objective"] == pytest.approx(float(case["expected"]), rel=1e-6)
