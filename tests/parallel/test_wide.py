"""Wide tables, networks and factorisations are sharded, and give what one process gives."""

import json
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from support import command, refusal, save_libsvm, train

from hpcopt import load_model
from hpcopt.parallel.shares import NARROW

ROWS = 3000


def wide_table(path, seed=0):
    """A table whose words and categories, most of them rare, are together too many for a rank."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"size": rng.normal(5, 2, ROWS), "shop": rng.choice([*"abcd"], ROWS)})
    for column in range(3):
        table[f"c{column}"] = [f"v{k}" for k in rng.zipf(1.3, ROWS)]
    words = rng.integers(2 * NARROW, size=(ROWS, 40))
    table["text"] = [" ".join(f"w{k}" for k in row) for row in words]
    table["label"] = np.where(table["size"] + 3 * (table["shop"] == "a") > 6, "yes", "no")
    table.to_csv(path, index=False)


def arrays_of(path, prefix):
    found = {}
    with h5py.File(path) as file:
        file.visititems(lambda name, item: found.update({name: item}))
        wanted = [name for name in found if name.startswith(prefix)]
        return {name: found[name][:] for name in wanted if isinstance(found[name], h5py.Dataset)}


def assert_alike(first, second, prefix):
    ours, theirs = arrays_of(first, prefix), arrays_of(second, prefix)
    assert ours and ours.keys() == theirs.keys()
    for name, array in ours.items():
        np.testing.assert_allclose(array, theirs[name], rtol=1e-10, atol=1e-12, err_msg=name)


def scores(data, model, ranks, **options):
    done = command("predict", "--decision-values", data, model, ranks=ranks, **options)
    return np.array([float(line.split()[-1]) for line in done.stdout.splitlines()[1:]])


@pytest.mark.filterwarnings("ignore:.*unseen in training")
@pytest.mark.parametrize("features", [[], ["--hash-bits", 17]], ids=["named", "hashed"])
def test_a_wide_table_is_prepared_fitted_tested_and_predicted_as_by_one_process(features):
    wide_table("train.csv"), wide_table("test.csv", seed=1)
    options = "--prepare", "--text", "text", *features, "--gap", 1e-12, "--test", "test.csv"
    alone = train(*options, "train.csv", model="alone.h5")
    shared = train(*options, "train.csv", model="shared.h5", ranks=3)
    assert alone["features"] > NARROW and shared["columns"] == alone["columns"]
    assert shared["test"] == pytest.approx(alone["test"], rel=1e-5)
    assert_alike("alone.h5", "shared.h5", ("category", "preparation", "ids", "encoding"))

    expected = load_model("alone.h5").decision_function(pd.read_csv("test.csv"))
    np.testing.assert_allclose(scores("test.csv", "alone.h5", 3), expected, atol=1e-12)
    piped = scores("test.csv", "/dev/stdin", 1, stdin=Path("alone.h5").read_bytes())
    np.testing.assert_allclose(piped, expected, atol=1e-12)
    again = train("--init", "alone.h5", "--prepare", "--max-iter", 0, "train.csv", ranks=2)
    assert again["objective"] == pytest.approx(alone["objective"], rel=1e-10)


def test_ranks_convert_join_and_inspect_stores_of_a_wide_table():
    wide_table("train.csv"), wide_table("test.csv", seed=1)
    command("convert", "--text", "text", "train.csv", "alone.h5")
    command("convert", "--text", "text", "--shuffle", "train.csv", "train.h5", ranks=3)
    assert_alike("alone.h5", "train.h5", ("category", "encoding"))
    said = command("convert", "--like", "train.h5", "test.csv", "test.h5", ranks=2).stderr
    assert said == command("convert", "--like", "train.h5", "test.csv", "test-alone.h5").stderr
    options = "--gap", 1e-12, "--test"
    expected = train(*options, "test.csv", "alone.h5", model="m.h5")["test"]
    assert train(*options, "test.h5", "train.h5", ranks=3)["test"] == pytest.approx(expected, 1e-5)

    command("convert", "--text", "text", "test.csv", "other.h5")
    assert "numbers its features differently" in refusal("predict", "other.h5", "m.h5", ranks=3)
    for file in "alone.h5", "m.h5":
        assert command("inspect", file, ranks=3).stdout == command("inspect", file).stdout


def test_a_narrow_model_of_a_wide_table_names_its_coefficients():
    rng = np.random.default_rng(0)
    names = [f"n{k}" if k % 9 else f"common {k % 4}" for k in range(NARROW + 20_000)]
    table = pd.DataFrame({"name": names, "label": rng.normal(size=len(names))})
    table.to_csv("data.csv", index=False)
    options = "--prepare", "--categorical", "name", "--standard-errors", "data.csv"
    alone, shared = (train(*options, ranks=ranks)["coefficients"] for ranks in (1, 3))
    assert [line["term"] for line in shared] == [line["term"] for line in alone]
    assert sum("rare" in line["term"] for line in shared) == 1
    assert command("inspect", "model.h5", ranks=2).stdout == command("inspect", "model.h5").stdout


def wide_rows(classes=2):
    rng = np.random.default_rng(0)
    places = np.repeat(np.arange(ROWS), 40), rng.integers(3 * NARROW, size=40 * ROWS)
    x = sp.csr_matrix((rng.normal(size=40 * ROWS), places))
    x = sp.hstack([rng.normal(9, 4, (ROWS, 2)), x], format="csr")  # Two columns need centring.
    return x, save_libsvm("data.svm", x, 1.0 + np.arange(ROWS) % classes)


@pytest.mark.parametrize("more", [[], ["--standardize", "--solver", "newton"]], ids=str)
def test_a_wide_network_takes_the_same_steps_on_any_ranks_and_resumes_on_others(more):
    x, data = wide_rows(classes=3)
    options = "--hidden", "3,2", *more, "--test", data, data
    alone = train(*options, "--max-iter", 4, model="alone.h5")
    train(*options, "--max-iter", 1, "--checkpoint", "saved", ranks=3)
    train(*options, "--max-iter", 2, "--checkpoint", "saved")
    shared = train(*options, "--max-iter", 4, "--checkpoint", "saved", ranks=2)
    assert shared["objective"] == pytest.approx(alone["objective"], rel=1e-8)
    assert shared["test"]["log_loss"] == pytest.approx(alone["test"]["log_loss"], rel=1e-6)
    ours, theirs = load_model("model.h5"), load_model("alone.h5")
    np.testing.assert_allclose(ours.coefs_[0], theirs.coefs_[0], atol=1e-6)
    np.testing.assert_allclose(scores(data, "model.h5", 3), ours.decision_function(x)[:, -1])
    again = train(*options, "--max-iter", 0, "--init", "alone.h5", ranks=3)
    assert again["objective"] == pytest.approx(alone["objective"], rel=1e-10)


def test_ranks_write_and_read_a_wide_model_in_liblinears_format():
    x, data = wide_rows(classes=3)
    options = "-B", 1, "--multiclass", "ovr", "--gap", 1e-12, data
    train(*options, model="model.txt", ranks=3), train(*options)
    expected = load_model("model.h5")
    lines = np.loadtxt("model.txt", skiprows=6)
    np.testing.assert_allclose(lines[:-1].T, expected.coef_, atol=1e-4)
    np.testing.assert_allclose(lines[-1], expected.intercepts, atol=1e-4)
    np.testing.assert_allclose(scores(data, "model.txt", 3), x @ lines[:-1, 2] + lines[-1, 2])
    Path("cut.txt").write_bytes(Path("model.txt").read_bytes()[:-200])
    assert "truncated" in refusal("predict", data, "cut.txt", ranks=2)


@pytest.mark.parametrize(("users", "items"), [(NARROW + 500, 300), (300, NARROW + 500)])
@pytest.mark.parametrize("kind", ["--implicit", "--biases"])
def test_ranks_list_what_one_process_does_from_a_wide_factorisation(users, items, kind):
    rng, count = np.random.default_rng(0), 3 * NARROW
    table = pd.DataFrame({"user": rng.permutation(count) % users, "item": np.arange(count) % items})
    table = table.assign(item="i" + table["item"].astype(str), rating=rng.integers(1, 6, count))
    table.to_csv("all.csv", index=False)
    command("convert", "--ratings", "all.csv", "all.h5", ranks=3)
    options = kind, "--factors", 3, "--solver", "als", "--max-iter", 2, "--holdout", 0.05

    def factorize(data, ranks):
        command("factorize", *options, "--keep-seen", "--json", "j", data, "m.h5", ranks=ranks)
        return {k: v for k, v in json.loads(Path("j").read_text())["test"].items() if v is not None}

    assert factorize("all.csv", 1) == pytest.approx(factorize("all.h5", 3), rel=1e-6)
    new = pd.DataFrame({"user": -1, "item": ["i3", "i299", "unknown"], "rating": 5})
    pd.concat([table[::7], new]).to_csv("some.csv", index=False)
    Path("users.txt").write_text("user\n7\n-1\n-2\n299\n")
    Path("items.txt").write_text("".join(f"i{k}\n" for k in range(0, items, 3)))
    for wish in (
        ["--all-users", "--ratings", "some.csv", "--exclude", "items.txt"],
        ["--users", "users.txt", "--ratings", "some.csv", "--candidates", "items.txt"],
        ["--similar-items", "i5", "i299"],
        ["--similar-users", 5],
    ):
        for ranks in 1, 3:
            output = "--top", 3, "--output", f"{ranks}.parquet"
            command("recommend", "m.h5", *wish, *output, ranks=ranks)
        alone, shared = pd.read_parquet("1.parquet"), pd.read_parquet("3.parquet")
        pd.testing.assert_frame_equal(alone, shared)
