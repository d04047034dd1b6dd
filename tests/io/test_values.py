"""Ids, labels and times keep their value and spelling from a file to a model to its predictions."""

import os
import unicodedata
from decimal import Decimal
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from building import read, workers_of
from support import INPUTS, command, refusal, train

import hpcopt
from hpcopt.backends.mpi.backend import MpiBackend
from hpcopt.io.options import LabelRule, ReadOptions

SIGNS = [-1.0, 1.0] * 4


def save(name, **columns):
    table = pa.table(columns)
    if name.endswith(".csv"):
        pd.DataFrame(table.to_pydict(), dtype=object).to_csv(name, index=False)
    else:
        pq.write_table(table, name)
    return name


def names_of(path):
    encoding = MpiBackend(workers_of()).load(path, ReadOptions(categorical=["id"])).encoding
    return [encoding.name_of(feature) for feature in encoding.ids]


def ratings_in(path):
    reading = ReadOptions(LabelRule.NUMBER)
    return MpiBackend(workers_of()).load_ratings(path, reading, False, None)[0]


@pytest.mark.parametrize(
    ("name", "labels"),
    [
        ("t.csv", ["007", "7"]),
        ("t.csv", ["EU", "NA"]),
        ("t.csv", [1234567890123456788, 1234567890123456789]),
        ("t.parquet", [1234567890123456788, 1234567890123456789]),
        ("t.parquet", ["NA", "null"]),
        ("t.csv", [False, True]),
    ],
    ids=str,
)
def test_predictions_are_spelled_as_the_labels_were(name, labels):
    command("convert", save(name, x=SIGNS, label=labels * 4), "store.h5")
    train("store.h5")
    assert command("predict", name, "model.h5").stdout.split() == [*map(str, labels)] * 4


def test_every_row_gets_one_line_whatever_it_or_its_label_holds():
    train("--intercept", save("t.parquet", x=SIGNS, label=["two\nlines", "a\ttab"] * 4))
    save("new.parquet", x=[1.0, None, -1.0])
    for _ in range(2):  # The second run replaces the first one's output.
        command("predict", "--probabilities", "new.parquet", "model.h5", "out", ranks=2)
    cells = [line.split("\t") for line in Path("out").read_text().split("\n")[:-1]]
    assert [len(line) for line in cells] == [3] * 4
    assert float(cells[2][1]) == pytest.approx(0.5) and cells[1][0] != cells[3][0]


@pytest.mark.parametrize("kind", [pa.decimal128(38, 0), pa.uint64(), pa.string()], ids=str)
def test_long_ids_stay_apart_as_categories_and_as_users(kind):
    ids = [2**63 + k for k in range(4)]
    column = pa.array([Decimal(k) for k in ids], pa.decimal128(38, 0)).cast(kind)
    assert names_of(save("t.parquet", id=column, label=[0, 1] * 2)) == [f"id={k}" for k in ids]
    ratings = ratings_in(save("r.parquet", user=column, item=[1] * 4, rating=[3] * 4))
    assert ratings.index.ids[0].texts == [*map(str, ids)]


def test_a_time_is_one_category_in_any_unit_and_in_text():
    times = pd.to_datetime(["2024-01-01", "2024-01-01 12:30:00.5"], format="mixed")
    found = [names_of(save("t.csv", id=times, label=[0, 1]))]
    for unit in "ms", "us", "ns":
        column = pa.array(times).cast(pa.timestamp(unit))
        found.append(names_of(save("t.parquet", id=column, label=[0, 1])))
    assert found == [["id=2024-01-01", "id=2024-01-01 12:30:00.5"]] * 4


def test_unicodes_forms_and_spaces_make_no_new_category_or_id():
    words = [unicodedata.normalize(form, "Malmö") for form in ("NFC", "NFD")] + ["\xa0Malmö\xa0"]
    assert names_of(save("t.csv", id=words, label=[0, 1, 0])) == ["id=malmö"]
    ratings = ratings_in(save("r.csv", user=words, item=[1, 2, 3], rating=[3] * 3))
    assert ratings.index.ids[0].texts == ["Malmö"]


def test_one_long_id_costs_only_its_own_length():
    users = ["x" * 20_000, *(f"u{k}" for k in range(5000))]
    save("r.csv", user=users, item=[1] * len(users), rating=[3] * len(users))
    command("convert", "--ratings", "r.csv", "r.h5")
    command("factorize", "--factors", 1, "--max-iter", 1, "r.h5", "model.h5")
    assert max(map(os.path.getsize, ["r.h5", "model.h5"])) < 400_000
    assert set(hpcopt.load_model("model.h5").user_ids) == set(users)


def test_a_model_remembers_its_tables_decimal_mark():
    Path("t.csv").write_text("x;label\n1,5;1,5\n2.000,5;2000,5\n")
    train("--loss", "squared", "-c", 1e6, "t.csv")
    Path("new.tsv").write_text("x\tnote\n2.500\ta\n")
    assert float(command("predict", "new.tsv", "model.h5").stdout) == pytest.approx(2500, rel=1e-3)


def test_a_model_loads_from_a_pipe_and_while_h5py_has_it_open():
    train(INPUTS / "clean.svm")
    expected = command("predict", INPUTS / "clean.svm", "model.h5").stdout
    piped = command(
        "predict", INPUTS / "clean.svm", "/dev/stdin", stdin=Path("model.h5").read_bytes()
    )
    assert piped.stdout == expected
    with h5py.File("model.h5") as file:
        assert np.array_equal(hpcopt.load_model("model.h5").weights, file["weights"][:])


@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
def test_a_files_name_need_not_be_utf_8(suffix):
    name = os.fsdecode(b"caf\xe9" + suffix.encode())
    os.rename(save(f"t{suffix}", x=SIGNS, label=SIGNS), name)
    assert read(name) == [(sign, {1: sign}) for sign in SIGNS]
    command("convert", "-q", name, f"{name}.h5")
    assert train("-q", f"{name}.h5", model=f"{name}.model.h5")["rows"] == 8


def test_prices_taken_for_classes_are_refused_by_that_cause():
    save("t.csv", x=np.arange(20_000) % 7, label=np.arange(20_000))
    assert "20,000 different labels, and as classes" in refusal("train", "--memory", 4, "t.csv")


@pytest.mark.parametrize("width", [3, 200, 5000])
def test_a_table_of_any_width_is_never_taken_for_an_output(width):
    train(INPUTS / "clean.svm")
    pd.DataFrame(np.random.default_rng(0).random((3, width))).add_prefix("x").to_csv("t.csv")
    before = Path("t.csv").read_bytes()
    assert "holds data" in refusal("predict", INPUTS / "clean.svm", "model.h5", "t.csv")
    assert Path("t.csv").read_bytes() == before
