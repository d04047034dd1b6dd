"""What a release wrote still opens, and what it offered is still there. Never edit its folder."""

import json
import shutil
from pathlib import Path

import pytest
from releasing import interface, predictions, solve
from support import json_lines

RECORDS = {
    path.parent.name: json.loads(path.read_text())
    for path in sorted(Path(__file__).parent.glob("*/record.json"))
}
assert RECORDS


def cases(part):
    return [(release, name) for release, record in RECORDS.items() for name in record[part]]


@pytest.fixture
def record(release):
    shutil.copytree(Path(__file__).with_name(release), ".", dirs_exist_ok=True)
    return RECORDS[release]


@pytest.mark.parametrize("release", RECORDS)
def test_every_option_and_parameter_is_still_there(record):
    today = interface()
    for name, offered in record["interface"].items():
        assert set(offered) <= set(today[name]), name


@pytest.mark.parametrize(("release", "name"), cases("models"))
def test_its_models_predict_the_same_for_its_stores(record, name):
    assert predictions(name) == pytest.approx(record["models"][name], rel=1e-9, abs=1e-12)


@pytest.mark.parametrize(("release", "name"), cases("solves"))
def test_its_checkpoints_resume(record, name):
    line, objective = record["solves"][name]
    resuming = "--checkpoint", f"{name}.checkpoint.h5", "--trace", "trace"
    summary = solve(line, *resuming, "--max-iter", 3, "scratch.h5")
    assert json_lines("trace")[0]["iteration"] == 1
    assert summary["objective"] == pytest.approx(objective, rel=1e-4)
