"""Folders of parts, files from other programs, and reading any file in any number of parts."""

import csv
import gzip
import hashlib
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from building import read, workers_of
from hypothesis import given, settings
from hypothesis import strategies as st
from support import command

from hpcopt.backends.mpi.backend import MpiBackend
from hpcopt.errors import InputError
from hpcopt.io import parts, workloads
from hpcopt.io.options import LabelRule, ReadOptions

CELL = st.text('ab,"\n', max_size=8).map(lambda text: f"x{text}x")


def in_parts(path, count):
    """Each row's label and features, as Spark's executors read them."""
    plan = parts.plan_reading([path], ReadOptions(header=True, separator=",", quotes="double"))
    plan = plan.merged([parts.survey(plan, [path], k, count) for k in range(count)], path)
    blocks = [block for k in range(count) for block in parts.read_part(plan, [path], k, count)]
    return [
        (block.labels[row], block.sparse()[row : row + 1].indices.tolist())
        for block in blocks
        for row in range(len(block))
    ]


@settings(max_examples=60)
@given(st.lists(CELL, min_size=1, max_size=20), st.integers(1, 30), st.booleans())
def test_byte_ranges_meet_exactly_among_quoted_line_breaks(words, count, is_packed):
    with (gzip.open if is_packed else open)("t", "wt", newline="") as file:
        csv.writer(file).writerows([("word", "label"), *((w, k) for k, w in enumerate(words))])
    codes, _ = pd.factorize(pd.Series(words).str.split().str.join(" "))
    assert in_parts("t", count) == [(k, [1 + code]) for k, code in enumerate(codes)]


@settings(max_examples=40)
@given(st.text("abc\xe9\u4e2d", min_size=1, max_size=300), st.integers(1, 31))
def test_the_compiled_hash_is_blake2b_at_any_length(word, bits):
    pq.write_table(pa.table({"c": [word], "label": [1]}), "t")
    digest = hashlib.blake2b(f"5\0c\0{word}".encode(), digest_size=8).digest()
    assert read("t", hash_bits=bits, seed=5) == [
        (1, {1 + int.from_bytes(digest, "little") % 2**bits: 1})
    ]


def test_a_store_is_the_same_from_any_ranks_and_any_form_of_a_log():
    workloads.write_click_log("log.tsv", 0.002)
    lines = Path("log.tsv").read_bytes().splitlines(keepends=True)
    Path("days").mkdir()
    for day in range(4):
        Path(f"days/day_{day}.gz").write_bytes(gzip.compress(b"".join(lines[800 * day :][:800])))
    names = ["Label", *(f"I{k}" for k in range(1, 14)), *(f"C{k}" for k in range(1, 27))]
    frame = pd.read_csv("log.tsv", sep="\t", names=names, dtype=dict.fromkeys(names[14:], str))
    frame.to_parquet("log.parquet", row_group_size=500)
    expected = read("log.tsv", format="criteo")
    assert [label for label, _ in expected] == frame["Label"].tolist()
    for source, ranks in ("log.tsv", 3), ("days", 3), ("log.parquet", 2):
        command("convert", "--format", "criteo", source, "store.h5", ranks=ranks)
        assert read("store.h5") == expected


def test_hives_folders_are_columns():
    frame = pd.DataFrame({"x": [1, 2, 3], "label": [0, 1, 0], "region": ["n e", "s", None]})
    pq.write_to_dataset(pa.table(frame.assign(year=2024)), "table", ["year", "region"])
    encoding = MpiBackend(workers_of()).load("table").encoding
    named = [
        {encoding.name_of(feature): value for feature, value in row.items()}
        for _, row in read("table")
    ]
    assert sorted(named, key=lambda row: row["x"]) == [
        {"x": 1, "year": 2024, "region=n e": 1},
        {"x": 2, "year": 2024, "region=s": 1},
        {"x": 3, "year": 2024},
    ]


def test_a_column_that_only_some_parts_have_is_named(caplog):
    Path("parts").mkdir()
    Path("parts/a.csv").write_text("x,label\n1,0\n")
    Path("parts/b.csv").write_text("extra,label,x\n5,1,2\n")
    assert read("parts") == [(0, {1: 1}), (1, {1: 2})] and "'extra'" in caplog.text
    Path("parts/a.csv").rename("parts/c.csv")
    with pytest.raises(InputError, match=r"c.csv: lacks the column 'extra'.*--ignore"):
        read("parts")
    assert read("parts", ignore=["extra"]) == [(1, {1: 2}), (0, {1: 1})]


@pytest.mark.parametrize(
    "text",
    [
        'word\tlabel\n"a\t0\nb\t1\n"c" d\t0\n',
        'word,label\n"a \\"x\\", y",0\nb,1\nc,0\n',
        '"word" "label"\n"1" "a" 0\n"2" "b" 1\n"3" "c" 0\n',
        "word,label\na,0\nb,1\nc,0\nTotal,1\n",
    ],
    ids=["stray quotes", "escaped quotes", "R's row names", "totals"],
)
def test_a_file_of_another_program_has_its_three_rows(text):
    Path("t").write_text(text)
    assert read("t") == [(0, {1: 1}), (1, {2: 1}), (0, {3: 1})]


def test_a_name_of_digits_beats_a_columns_number():
    Path("t").write_text("0,1,2\n" + "0.5,0.25,1\n" * 5)
    assert read("t", label="2", header=True)[0] == (1, {1: 0.5, 2: 0.25})


def test_ignored_columns_of_any_type_are_passed_over():
    odd = {"blob": [b"\xff\0", b"\xfe"], "list": [[1], [2]]}
    pq.write_table(pa.table({"x": [1, 2], "label": [0, 1]} | odd), "t")
    assert read("t", ignore=["blob,list"]) == [(0, {1: 1}), (1, {1: 2})]


def test_a_million_columns_are_refused():
    Path("t").write_bytes((b"1," * 10**6 + b"1\n") * 2)
    with pytest.raises(InputError, match="more than 100,000 columns"):
        read("t", label="1")


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("user,item,rating\n1,1,4\n2,1,2\nTotal,,6\n", "totals"),
        ("id,person,film,rating\n7,1,1,4\n8,2,1,2\n", "'person' for the user"),
        ("user,item,ts,rating\n1,1,1700000000,4\n2,1,1700000001,2\n", ""),
    ],
)
def test_ratings_leave_out_totals_row_numbers_and_times(text, said, caplog):
    Path("r").write_text(text)
    ratings, _ = MpiBackend(workers_of()).load_ratings(
        "r", ReadOptions(LabelRule.NUMBER), False, None
    )
    assert [ids.texts for ids in ratings.index.ids] == [["1", "2"], ["1"]]
    assert ratings.mean == 3 and said in caplog.text


def test_the_manuals_reader_of_stores_gives_the_rows():
    manual = Path(__file__).parents[2].joinpath("docs/reference/formats.md").read_text()
    namespace = {}
    exec(manual.split("```python\n")[1].split("```")[0], namespace)
    workloads.write_click_log("log.tsv", 0.001)
    command("convert", "--format", "criteo", "log.tsv", "store.h5", ranks=2)
    x, y = namespace["read_store"]("store.h5")
    found = [
        (label, dict(zip(1 + row.indices, row.data, strict=True)))
        for label, row in zip(y, x, strict=True)
    ]
    assert found == read("log.tsv", format="criteo")
    assert np.isin(y, [0, 1]).all()
