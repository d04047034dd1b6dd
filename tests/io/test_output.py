import os
from pathlib import Path

import pytest

from hpcopt.io import output


@pytest.fixture(autouse=True)
def _like_a_cluster_file_system(monkeypatch):
    monkeypatch.delattr(os, "O_TMPFILE", raising=False)


def test_the_next_write_removes_what_a_killed_writer_left():
    for name in ".m[1].h5.0123abcd.tmp", ".other.h5.0123abcd.tmp", ".m[1].h5.mine.tmp":
        Path(name).write_text("half")
    with output.replacing("m[1].h5") as file:
        file.write(b"whole")
    assert set(os.listdir()) == {"m[1].h5", ".other.h5.0123abcd.tmp", ".m[1].h5.mine.tmp"}


def test_a_living_writer_keeps_its_temporary_file():
    with output.replacing("model.h5") as slow:
        slow.write(b"slow")
        with output.replacing("model.h5") as quick:
            quick.write(b"quick")
    assert Path("model.h5").read_bytes() == b"slow"
