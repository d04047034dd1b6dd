from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.sparse as sp
from building import read, workers_of
from sklearn.datasets import load_svmlight_file
from support import ROOT, command, optimum, random_problem, save_libsvm, train

from hpcopt.backends.mpi.backend import MpiBackend
from hpcopt.errors import InputError
from hpcopt.io import workloads
from hpcopt.io.labels import spell
from hpcopt.supervised.label_map import classes_of


def write_by_hand(path, x, y, **changes):
    """As docs/reference/formats.md tells a user to."""
    arrays = (
        {"offsets": x.indptr, "indices": x.indices, "values": x.data}
        if sp.issparse(x)
        else {"dense": x}
    )
    with h5py.File(path, "w") as file:
        file.attrs.update(kind="data store", format_version=1, index_base=0, features=x.shape[1])
        for name, array in (arrays | {"labels": y} | changes).items():
            file[name] = array


def read_by_hand(path):
    """Run the recipe of docs/reference/formats.md, which needs only h5py, NumPy and SciPy."""
    page = (ROOT / "docs/reference/formats.md").read_text()
    (recipe,) = (code for code in page.split("```") if "def read_store" in code)
    names = {}
    exec(recipe.removeprefix("python"), names)
    return names["read_store"](path)


@pytest.mark.parametrize("ranks", [1, 3])
def test_convert_joins_files_in_order(ranks):
    x, y = random_problem()
    ones = (x[:50] != 0).astype(float)
    parts = [save_libsvm(n, m, y[: m.shape[0]]) for n, m in (("a", ones), ("b", x), ("c", ones))]
    command("convert", *parts, "data.h5", ranks=ranks)
    found, labels = read_by_hand("data.h5")
    assert abs(found - sp.vstack([ones, x, ones])).max() < 1e-15
    assert np.array_equal(labels, np.concatenate([y[:50], y, y[:50]]))


def test_a_word_after_numeric_labels_makes_all_labels_words():
    Path("a").write_text("1 1:1\n2.0 1:2\n")
    Path("b").write_text("other 1:3\n+1 1:4\n")
    command("convert", "a", "b", "data.h5")
    assert [spell(label) for label, _ in read("data.h5")] == ["1", "2", "other", "1"]
    assert classes_of(MpiBackend(workers_of()).load("data.h5")) == ["1", "2", "other"]


@pytest.mark.parametrize("dense", [False, True])
def test_a_store_written_by_plain_h5py_trains_with_its_weights(dense):
    x, y = random_problem()
    weights = np.random.default_rng(0).integers(0, 3, len(y))
    write_by_hand("data.h5", x.toarray() if dense else x, y, weights=weights)
    repeated = np.repeat(np.arange(len(y)), weights)
    best = optimum(x[repeated], y[repeated])
    assert train("data.h5", ranks=2)["objective"] == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("indices", 40, "outside"),
        ("indices", -1, "outside"),
        ("offsets", 10**9, "offsets"),
        ("values", np.inf, "row .*finite"),
        ("labels", np.nan, "row 8: .*no label"),
    ],
)
def test_no_bad_number_gets_past_the_reader(name, value, cause):
    write_by_hand("data.h5", *random_problem())
    with h5py.File("data.h5", "r+") as file:
        file[name][7] = value
    with pytest.raises(InputError, match=f"^data.h5.*{cause}"):
        read("data.h5")


def test_a_truncated_or_corrupted_store_is_refused():
    command("convert", save_libsvm("data.svm", *random_problem()), "data.h5")
    whole = Path("data.h5").read_bytes()
    with h5py.File("data.h5") as file:
        place = file["blocks/0/values"].id.get_offset()
    for damaged in whole[:-100], whole[:place] + b"\1\2" + whole[place + 2 :]:
        Path("data.h5").write_bytes(damaged)
        with pytest.raises(InputError, match="damaged or truncated"):
            read("data.h5")


@pytest.mark.parametrize("name", ["text", "clicks", "dense"])
def test_generate_writes_the_workload_exactly_in_both_formats(name):
    x, y = getattr(workloads, name)(0.002, 5)
    for path in "data.h5", "data.svm":
        command("generate", name, path, "--scale", 0.002, "--seed", 5)
    for found, labels in (
        read_by_hand("data.h5"),
        load_svmlight_file("data.svm", n_features=x.shape[1]),
    ):
        assert abs(sp.csr_matrix(found) - sp.csr_matrix(x)).max() == 0
        assert np.array_equal(labels, y)


def test_generate_writes_ratings_as_csv():
    command("generate", "ratings", "r.csv", "--scale", 0.001)
    ratings = workloads.ratings(0.001)
    expected = np.column_stack([ratings.row, ratings.col, ratings.data])
    assert np.array_equal(np.loadtxt("r.csv", delimiter=",", skiprows=1), expected)
