"""Kill, at random moments, processes that do little else than write stores, checkpoints and models.

Each is forked from this one, so that its time goes to writing and not to starting.
"""

import os
import random
import signal
import sys
import time
from contextlib import suppress

import h5py

from hpcopt.cli.run import main


def write_everything(source):
    with suppress(FileNotFoundError):
        os.remove("checkpoint")
    options = [
        "--solver",
        "lbfgs",
        "--max-iter",
        "3",
        "--checkpoint-every",
        "0",
        "--checkpoint",
        "checkpoint",
    ]
    for command, arguments in (
        ("convert", [source, "data.h5"]),
        ("train", [*options, "data.h5", "model.h5"]),
    ):
        try:
            main(command, ["-q", "--threads", "1", *arguments])
        except SystemExit as ending:
            assert ending.code == 0


def read_whole(path):
    with h5py.File(path) as file:
        assert file.attrs["format_version"] in (1, 2)
        file.visititems(
            lambda _, item: None if isinstance(item, h5py.Group) or item[...] is not None else 1
        )


if __name__ == "__main__":
    source, kills = sys.argv[1], int(sys.argv[2])
    write_everything(source)
    start = time.monotonic()
    write_everything(source)
    seconds, rng = time.monotonic() - start, random.Random(0)
    for _ in range(kills):
        if (child := os.fork()) == 0:
            while True:
                write_everything(source)
        time.sleep(rng.uniform(0, 2 * seconds))
        os.kill(child, signal.SIGKILL)
        assert os.waitpid(child, 0)[1] == signal.SIGKILL
        for name in "data.h5", "model.h5", *["checkpoint"] * os.path.exists("checkpoint"):
            read_whole(name)
    write_everything(source)
    assert set(os.listdir()) == {source, "data.h5", "model.h5", "checkpoint"}
