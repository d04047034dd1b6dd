"""Running the manual's code blocks, on small files that have the names which it uses."""

import os
import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from mixed import mixed_table
from support import ROOT, command, execute, python, random_problem, save_libsvm

ENVIRONMENT = {
    "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
    "SPARK_LOCAL_IP": "127.0.0.1",
    "PYSPARK_PYTHON": sys.executable,
}
_NUMBER = r"\d+\.\d+(?:e[-+]\d+)?"


def blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", (ROOT / page).read_text())


def run_page(page, prefix=(), env=None):
    """Run a page's shell blocks and then its Python blocks, and return what the former printed."""
    script, program = ("".join(blocks(page, language)) for language in ("sh", "python"))
    printed, env = "", ENVIRONMENT | (env or {})
    if script:
        done = execute([*prefix, "sh", "-ec", f"exec 2>&1\n{script}"], env=env, timeout=500)
        assert done.returncode == 0, done.stdout
        printed = done.stdout
    if program:
        done = execute(python("-c", program), env=env)
        assert done.returncode == 0, done.stderr
    return printed


def assert_shows_its_results(page, printed):
    """The objectives and metrics that a page shows are those that its commands print."""
    shown, found = (
        [
            float(number)
            for line in re.findall(r"(?m)^(?:objective|held out|Best C) .*", text)
            for number in re.findall(_NUMBER, line)
        ]
        for text in ("".join(blocks(page, "text")), printed)
    )
    assert shown and found[: len(shown)] == pytest.approx(shown, rel=5e-3)


def write_samples():
    rng = np.random.default_rng(0)
    x, y = random_problem(300, 20)
    save_libsvm("train.svm", x[:200], y[:200])
    save_libsvm("test.svm", x[200:], y[200:])
    command("convert", "train.svm", "data.h5")

    table = mixed_table()
    table.rename(columns={"label": "survived"}).to_csv("passengers.csv", index=False)
    table.drop(columns="label").to_csv("new.csv", index=False)
    log = pd.DataFrame(
        {"id": range(200), "zip": rng.integers(5, size=200), "hour": rng.integers(24, size=200)}
    )
    log.assign(clicked=rng.integers(2, size=200)).to_csv("log.csv", index=False)
    log.to_parquet("tomorrow.parquet")
    policies = {
        "town": table["town"],
        "years": rng.uniform(1, 3, 300),
        "claims": 1 + rng.poisson(2, 300),
    }
    pd.DataFrame(policies).to_csv("policies.csv", index=False)

    users, items = np.nonzero(rng.random((60, 20)) < 0.5)
    pairs = pd.DataFrame({"user": users, "item": items})
    pairs.to_csv("pairs.csv", index=False)
    pairs.assign(rating=rng.integers(1, 6, users.size)).to_csv("ratings.csv", index=False)
