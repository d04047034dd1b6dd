import csv
import gzip
import hashlib
import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from building import read, workers_of
from hypothesis import given, settings
from hypothesis import strategies as st
from support import REFERENCE, command, needs_reference, optimum, refusal, train

from hpcopt.backends.mpi.backend import MpiBackend
from hpcopt.errors import InputError
from hpcopt.io.options import ReadOptions
from hpcopt.io.text import chunks

TABLE = "size,city,price,sold\n1.5,K\xf6ln,1200.5,yes\n,Bonn,30,no\n-2,K\xf6ln,0.25,no\n4,,7,yes\n"
ROWS = [
    ("yes", {1: 1.5, 2: 1200.5, 3: 1}),
    ("no", {2: 30, 4: 1}),
    ("no", {1: -2, 2: 0.25, 3: 1}),
    ("yes", {1: 4, 2: 7}),
]
GERMAN = TABLE.replace(",", ";").replace(".", ",")


def read_text(text, label="sold", **options):
    Path("t").write_bytes(text if isinstance(text, bytes) else text.encode())
    return read("t", workers_of(threads=2), label=label, **options)


def rewritten(separator=",", **options):
    buffer = io.StringIO()
    csv.writer(buffer, delimiter=separator, **options).writerows(csv.reader(io.StringIO(TABLE)))
    return buffer.getvalue()


def frame():
    return pd.read_csv(io.StringIO(TABLE))


VARIATIONS = {
    "clean": TABLE,
    "tabs": rewritten("\t"),
    "bars": rewritten("|"),
    "all quoted": rewritten(quoting=csv.QUOTE_ALL),
    "spaces and quotes": rewritten(" ", quoting=csv.QUOTE_ALL),
    "padded": TABLE.replace(",", " , "),
    "padded quotes": rewritten(quoting=csv.QUOTE_ALL).replace('","', '", "'),
    "mac": TABLE.replace("\n", "\r"),
    "no last newline": TABLE.rstrip(),
    "byte-order mark": TABLE.encode("utf-8-sig"),
    "utf-16": rewritten("\t").encode("utf-16"),
    "cp1252": TABLE.encode("cp1252"),
    "gzip": gzip.compress(TABLE.encode()),
    "german": GERMAN,
    "german thousands": GERMAN.replace("1200,5", "1.200,5"),
    "english thousands": TABLE.replace("1200.5", '"$1,200.50"'),
    "excel's hint": "sep=;\r\n" + GERMAN,
    "titles": "Sales, by city\n\nMarch,,,\n" + TABLE,
    "comment": "# one, two, three, four, five\n" + TABLE,
    "empty rows": TABLE.replace("\n", "\n,,,\n\n  \n"),
    "trailing separators": TABLE.replace("\n", ",\n"),
    "letter case": TABLE.replace("size", "SIZE")
    .replace("sold", " Sold")
    .replace("-2,K", "-2,k")
    .replace("7,yes", "7,YES"),
    "line break in a cell": TABLE.replace("Bonn", '"Bad\r\n""Godesberg"", Bonn"'),
    "pandas index": frame().to_csv(),
    "parquet": frame().to_parquet(),
    "parquet categories": frame()
    .astype({"city": "category", "size": "float32"})
    .to_parquet(row_group_size=1),
}


@pytest.mark.parametrize("name", VARIATIONS)
def test_however_a_table_was_saved_it_gives_the_same_rows(name):
    assert read_text(VARIATIONS[name]) == ROWS


def test_a_table_without_a_header_is_read_by_column_numbers():
    assert read_text(TABLE.split("\n", 1)[1], "4") == ROWS


def test_options_choose_weights_categories_and_columns_to_ignore():
    options = ReadOptions(label="SOLD", weight="price", ignore=["2"], categorical=["size"])
    Path("t").write_text(TABLE)
    data = MpiBackend(workers_of()).load("t", options)
    assert data.blocks[0].weights.tolist() == [1200.5, 30, 0.25, 7]
    assert [*map(data.encoding.name_of, data.encoding.ids)] == ["size=1.5", "size=-2", "size=4"]


def test_hashing_follows_the_documented_formula():
    digest = hashlib.blake2b(b"7\0city\0bonn", digest_size=8).digest()
    feature = 3 + int.from_bytes(digest, "little") % 2**20
    assert read_text(TABLE, hash_bits=20, seed=7)[1] == ("no", {2: 30, feature: 1})


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        (TABLE + "5,Bonn,cheap,no\n", {}, "line 6: column 'price' holds numbers, and 'cheap'"),
        (TABLE + "5,Bonn,NA,no\n", {}, "line 6: .*--missing"),
        (TABLE + "5,Bonn,inf,no\n", {}, "line 6: .*'inf'"),
        (
            "Title\n\n" + TABLE + '1,"a\nb",1,no\n\n,,,\n5,Bonn,1,\n',
            {},
            "line 12: the label.*empty",
        ),
        (TABLE + "5,Bonn\n", {}, "line 6: has 2 cells"),
        (TABLE + "5,Bonn,1,5,no\n", {}, "line 6: has 5 cells"),
        (TABLE + '5,"Bonn,1,no\n6,a,1,no\n', {}, "line 6: a quote opens"),
        (TABLE, {"weight": "size"}, "line 3: the weight"),
        (TABLE, {"label": None}, "--label.*'size', 'city'"),
        (TABLE, {"label": "9"}, "no column '9'"),
        (TABLE.replace("city", "Size"), {}, "2 columns are named"),
        (TABLE.encode("cp1252"), {"encoding": "utf-8"}, "--encoding"),
        ("a;sold\n1,234;0\n2,500;1\n", {}, "--decimal"),
        ("1,x,3,0\n4,5,6,1\n7,8,9,0\n", {"label": "4"}, "line 1: .*--no-header"),
        ("size,sold\n", {}, "no rows"),
        (frame().to_parquet()[:-9], {}, "damaged or truncated"),
        (frame().assign(v=[[1]] * 4).to_parquet(), {}, "'v' holds lists"),
        (b"\x80\x04pickle", {}, "pickle"),
        (bytes(range(256)) * 9, {}, "binary"),
    ],
    ids=range(19),
)
def test_a_fault_is_named_with_its_place_and_cure(text, options, cause):
    with pytest.raises(InputError, match=f"^t[,:] .*{cause}"):
        read_text(text, **options)


def test_the_options_that_errors_name_settle_them():
    assert read_text(TABLE.replace("\n,", "\nNA,"), missing=["NA"]) == ROWS
    assert read_text("a;sold\n1,234;0\n", decimal=",") == [(0, {1: 1.234})]
    assert read_text("a;sold\n1,234;0\n", decimal=".") == [(0, {1: 1234})]
    text = TABLE.replace("sold", "\u043f\u0440\u043e\u0434\u0430\u043d\u043e").replace("\xf6", "o")
    assert (
        read_text(text.encode("cp1251"), text.split()[0].split(",")[3], encoding="cp1251") == ROWS
    )


CELL = st.text('abc ,;"\n\t\xe9', min_size=1, max_size=6).map(lambda text: f"x{text}x")
NUMBER = st.none() | st.floats(-1e9, 1e9) | st.integers(-99, 99)


@settings(max_examples=150)
@given(
    st.lists(st.tuples(NUMBER, CELL, NUMBER, st.sampled_from([0, 1])), min_size=1, max_size=30),
    st.sampled_from(",;\t"),
    st.sampled_from(["utf-8", "utf-16", "cp1252"]),
    st.integers(10, 400),
)
def test_random_tables_read_as_pandas_reads_them(rows, separator, encoding, piece):
    with open("t", "w", newline="", encoding=encoding) as file:
        csv.writer(file, delimiter=separator).writerows([("a", "word", "b", "y"), *rows])
    peer = pd.read_csv("t", sep=separator, encoding=encoding, float_precision="round_trip").fillna(
        0
    )
    codes, _ = pd.factorize(peer["word"].str.split().str.join(" "))
    expected = [
        (y, {k: v for k, v in ((1, a), (2, b), (3 + code, 1)) if v})
        for a, b, y, code in zip(peer["a"], peer["b"], peer["y"], codes, strict=True)
    ]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(chunks, "_CHUNK_BYTES", piece)
        patch.setattr("hpcopt.io.text.streams._READ_BYTES", 4 * piece)
        assert read("t", workers_of(threads=3), decimal=".") == expected


def click_log(rows=400):
    rng = np.random.default_rng(0)
    log = pd.DataFrame({"age": rng.normal(size=rows), "site": rng.choice(list("abcde"), rows)})
    log["clicked"] = np.where(
        log["age"] + (log["site"] == "b") > rng.normal(size=rows), "ja", "nein"
    )
    return log


@pytest.mark.parametrize("ranks", [1, 3])
def test_a_model_predicts_a_raw_table_in_any_order_with_unseen_categories(ranks):
    log = click_log()
    log.to_csv("log.csv", index=False)
    x = pd.get_dummies(log[["age", "site"]]).to_numpy(float)
    found = train("--label", "clicked", "log.csv", ranks=ranks)["objective"]
    assert found == pytest.approx(
        optimum(x, np.where(log["clicked"] == "nein", 1.0, -1.0)), rel=1e-6
    )

    command("inspect", "--json", "facts.json", "model.h5")
    largest = json.loads(Path("facts.json").read_text())["largest_weights"]
    weights = {entry["feature"]: entry["weight"] for entry in largest}
    new = log[["site", "age"]].assign(site=log["site"].replace("a", "unseen"), note="x")
    scores = new["age"] * weights["age"] + [weights.get(f"site={site}", 0) for site in new["site"]]
    new.to_parquet("new.parquet")
    new.to_csv("new.csv", sep=";", decimal=",", index=False)
    new[["age", "site"]].to_csv("bare.csv", header=False, index=False)
    command("convert", "--like", "model.h5", "new.csv", "new.h5")
    for name in "new.parquet", "new.csv", "bare.csv", "new.h5":
        predicted = command("predict", name, "model.h5", ranks=ranks).stdout.split()
        assert predicted == np.where(scores > 0, "nein", "ja").tolist()


def test_a_store_remembers_its_encoding_and_another_numbering_is_refused():
    log = click_log()
    log[:200].to_csv("a.csv", index=False)
    log[200:][::-1][["clicked", "site", "age"]].to_csv("b.csv", index=False)
    command("convert", "--label", "clicked", "a.csv", "b.csv", "all.h5", ranks=2)
    log.to_csv("all.csv", index=False)
    direct = train("--label", "clicked", "--test", "b.csv", "all.csv")
    assert train("--test", "b.csv", "all.h5")["test"] == pytest.approx(direct["test"])
    command("convert", "--label", "clicked", "b.csv", "b.h5")
    assert "--like" in refusal("predict", "b.h5", "model.h5")
    log[["age"]].assign(other=1).to_csv("short.csv", index=False)
    assert "lacks the column 'site'" in refusal("predict", "short.csv", "model.h5")


def test_inspect_describes_data_on_any_number_of_ranks():
    log = (
        click_log().assign(one=1, zero=0, cents=lambda log: 1e6 * log["age"]).sort_values("clicked")
    )
    log.to_csv("log.csv", index=False)
    for ranks in 1, 3:
        shown = command("inspect", "--label", "clicked", "--json", "f.json", "log.csv", ranks=ranks)
        facts = json.loads(Path("f.json").read_text())
        assert facts["classes"] == log["clicked"].value_counts().to_dict()
        assert (facts["rows"], facts["features"], facts["nonzeros"]) == (400, 9, 1600)
        assert facts["constant_features"] == ["one", "zero"]
        assert facts["scale_range"] == pytest.approx([1, log["cents"].abs().max()])
        assert "sorted or grouped by label" in shown.stdout
    click_log().to_csv("log.csv", index=False)
    assert "labels are mixed" in command("inspect", "--label", "clicked", "log.csv").stdout


@needs_reference
def test_both_criteo_samples_give_the_same_rows():
    tables = REFERENCE / "tables"
    ragged, full = (
        read(tables / n, format="criteo") for n in ("criteo.sample.tsv", "criteo.tiny.csv.gz")
    )
    assert (len(full), ragged) == (1999, full[:1000])
    peer = pd.read_csv(tables / "criteo.tiny.csv.gz")
    counts = peer.filter(regex="^I[0-9]").fillna(0).to_numpy()
    found = [[row.get(k, 0) for k in range(1, 14)] for _, row in full]
    np.testing.assert_allclose(found, np.sign(counts) * np.log1p(abs(counts)))
    categories = [sum(v for k, v in row.items() if k > 13) for _, row in full]
    assert categories == peer.filter(regex="^C").notna().sum(axis=1).tolist()


@needs_reference
@pytest.mark.parametrize(
    ("name", "label", "header", "ignore"),
    [
        ("iris.csv", 4, None, []),
        ("mnist_5k.csv.gz", 784, None, []),
        ("parkinsons.data", "status", 0, ["name"]),
    ],
)
def test_real_tables_read_as_pandas_reads_them(name, label, header, ignore):
    path = REFERENCE / "tables" / name
    peer = pd.read_csv(path, header=header).drop(columns=ignore)
    options = ReadOptions(label=label if header == 0 else str(label + 1), ignore=ignore)
    blocks = MpiBackend(workers_of(threads=2)).load(str(path), options).blocks
    assert np.array_equal(np.concatenate([block.labels for block in blocks]), peer.pop(label))
    assert np.array_equal(np.vstack([block.features for block in blocks]), peer)
