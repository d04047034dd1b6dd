"""The worked examples of docs/architecture.md, applied to a copy of the package and run."""

import re
import shutil
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from support import ROOT, optimum, random_problem, save_libsvm, train

import hpcopt

PAGE = (ROOT / "docs/architecture.md").read_text()


def copy_if_present(source, target):
    with suppress(FileNotFoundError):  # Another test may be renaming a compiled kernel.
        shutil.copy2(source, target)


@pytest.fixture(scope="module")
def extended(tmp_path_factory):
    """Return the environment in which commands run the extended copy."""
    root = tmp_path_factory.mktemp("extended")
    shutil.copytree(ROOT / "hpcopt", root / "hpcopt", copy_function=copy_if_present)
    for kind, name, text in re.findall(r"(?s)```(python|diff)\n# (hpcopt/\S+)\n(.*?)```", PAGE):
        if kind == "diff":
            additions = re.findall(r"(?m)^\+(.*\n) (.*\n)", text)
            text = (root / name).read_text()
            for added, following in additions:
                assert text.count(following) == 1
                text = text.replace(following, added + following)
        (root / name).write_text(text)
    return {"PYTHONPATH": str(root)}


def test_the_new_loss_is_proved_at_scipys_optimum(extended):
    x, y = random_problem(loss="squared")
    summary = train("--loss", "pseudo-huber", save_libsvm("data", x, y), env=extended)
    best = minimize(lambda w: w @ w / 2 + (np.hypot(1, x @ w - y) - 1).sum(), np.zeros(x.shape[1]))
    assert summary["gap_bound"] <= 1e-6
    assert summary["objective"] == pytest.approx(best.fun, rel=1e-6)


def test_the_new_solver_resumes_from_a_checkpoint_on_other_ranks(extended):
    x, y = random_problem()
    given = "--solver", "dai-yuan", "--checkpoint", "state.h5", save_libsvm("data", x, y)
    assert not train("--max-iter", 2, *given, env=extended)["converged"]
    summary = train(*given, ranks=2, env=extended)
    assert summary["solver"] == "dai-yuan" and summary["converged"]
    assert summary["objective"] == pytest.approx(optimum(x, y), rel=1e-6)


def test_the_new_reader_gives_the_model_that_parquet_gives(extended):
    x, y = random_problem(columns=3)
    frame = pd.DataFrame(x.toarray(), columns=[*"abc"]).assign(town=[*"xyz"] * 100, label=y)
    frame.to_feather("data.feather")
    frame.to_parquet("data.parquet")
    weights = []
    for name in "data.feather", "data.parquet":
        train(name, ranks=2, env=extended)
        weights.append(hpcopt.load_model("model.h5").coef_)
    assert weights[0].shape == (1, 6) and np.array_equal(*weights)


def test_the_page_names_only_files_that_exist():
    names = re.findall(r"`([\w/]+\.py)`", PAGE)
    assert names
    assert [n for n in names if not ((ROOT / n).exists() or (ROOT / "hpcopt" / n).exists())] == []
