import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
from building import workers_of
from factoring import sample_ratings
from support import command, refusal

from hpcopt import load_model
from hpcopt.backends.mpi.ratings import MpiRatings
from hpcopt.errors import InputError
from hpcopt.io.options import LabelRule, ReadOptions
from hpcopt.io.ratings.reader import read_ratings

TRIPLES = [("1", "10", 0.0), ("1", "20", 3.5), ("2", "10", -2.0)]
FORMS = {
    "header": "user,item,rating\n1,10,0\n1,20,3.5\n2,10,-2\n",
    "no header, CRLF, no last newline": "1,10,0\r\n1,20,3.5\r\n2,10,-2",
    "tabs and a time": "1\t10\t0\t881250949\n1\t20\t3.5\t881250949\n2\t10\t-2\t881250949\n",
    "colons": "1::10::0::978300760\n1::20::3.5::978300760\n2::10::-2::978300760\n",
    "other order": "timestamp,Rating,movieId,userId\n9,0,10,1\n9,3.5,20,1\n9,-2,10,2\n",
    "pandas": ",who,what,stars\n0,1.0,10,0\n1,1.0,20,3.5\n2,2.0,10,-2\n",
    "Excel": '\ufeff"User-ID";"ISBN";"Book-Rating"\n1;10;0\n1;20;3,5\n;;\n2;10;-2\n',
    "spaces": " 1  10 0\n1 20  3.5\n\n2 10 -2 \n",
    "Matrix Market": "%%MatrixMarket matrix coordinate real general\n% by hand\n"
    "2 20 3\n1 10 0\n1\t20\t3.5\n2 10 -2e0\n",
}


def read(path, rule=LabelRule.NUMBER, **options):
    runs = [
        run
        for turn in read_ratings([path], workers_of(), ReadOptions(rule, **options))
        for run in turn
    ]
    return [
        (users.texts[u], items.texts[i], rating)
        for users, items, ratings in runs
        for u, i, rating in zip(users.codes, items.codes, ratings.tolist(), strict=True)
    ]


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_ratings(form):
    Path("r").write_bytes(FORMS[form].encode())
    assert read("r") == TRIPLES


def test_files_of_other_programs_and_the_store():
    frame = pd.DataFrame(TRIPLES, columns=["user", "item", "rating"]).astype({"user": "uint64"})
    frame.to_parquet("r.parquet")
    scipy.io.mmwrite("r.mtx", sp.coo_matrix(([0, 3.5, -2], ([0, 0, 1], [9, 19, 9]))))
    command("convert", "--ratings", "r.mtx", "r.h5", ranks=2)
    assert read("r.parquet") == read("r.mtx") == read("r.h5") == TRIPLES


def test_ids_keep_their_text_and_pairs_need_no_rating():
    ids = ["007", "7", "Ann", "ann", "a::b", "18446744073709551615", "9007199254740993"]
    Path("r").write_text("".join(f"{name},x,1\n" for name in ids))
    assert [user for user, _, _ in read("r")] == ids
    Path("r").write_text("zoe\u0308,x,1\nzo\u00eb,y,1\n", "utf-8")
    assert {user for user, _, _ in read("r")} == {"zo\u00eb"}
    Path("pairs").write_text("ann,alien\nbo,brazil\n")
    assert [triple[:2] for triple in read("pairs", LabelRule.REQUIRED)] == [
        ("ann", "alien"),
        ("bo", "brazil"),
    ]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("user,item,rating\n1,1,3\n1,2,4\n2,1,good\n", "line 4: column 'rating' holds numbers"),
        ("1,1,3\n1,2,\n", "line 2: the rating is empty"),
        ("1,1,3\n,2,4\n", "line 2: the user is empty"),
        ("1,1\n1,2\n", "--implicit"),
        (FORMS["Matrix Market"].replace("20 3\n", "20 4\n"), "declares 4 entries and has 3"),
        (FORMS["Matrix Market"].replace("general", "symmetric"), "'general'"),
    ],
)
def test_bad_ratings_are_refused_with_their_place(text, cause):
    Path("r").write_text(text)
    with pytest.raises(InputError, match=cause):
        read("r")


@pytest.mark.parametrize(("adds_up", "expected"), [(False, [2, 5]), (True, [4, 5])])
def test_a_repeated_pair_gets_the_mean_or_the_sum_and_a_warning(adds_up, expected, caplog):
    Path("r").write_text("1,1,1\n2,1,5\n1,1,3\n")
    (runs,) = read_ratings(["r"], workers_of(), ReadOptions())
    assert all(
        s.ratings.tolist() == expected for s in MpiRatings("r", runs, workers_of(), adds_up).blocks
    )
    assert "1 line(s) repeat a pair" in caplog.text


def save_sample():
    table = sample_ratings()
    lines = (
        f"u{u},{100 + i},{table[u, i]}\n"
        for u, i in zip(*np.nonzero(~np.isnan(table)), strict=True)
    )
    Path("r.csv").write_text("user,item,rating\n" + "".join(lines))
    return table


@pytest.mark.parametrize("solves", [[], ["--cg-steps", "2"]])
def test_als_gives_the_same_model_and_metrics_on_one_and_four_ranks(solves):
    save_sample()
    flags = "--factors", 3, "--solver", "als", *solves, "--max-iter", 10, "--holdout", 0.2, "r.csv"
    for ranks in 1, 4:
        command("factorize", "--json", f"{ranks}.json", *flags, f"{ranks}.h5", ranks=ranks)
    one, four = (load_model(f"{ranks}.h5") for ranks in (1, 4))
    np.testing.assert_allclose(
        np.vstack(one.tables), np.vstack(four.tables), atol=1e-5 if solves else 1e-10
    )
    tests = [json.loads(Path(f"{ranks}.json").read_text())["test"] for ranks in (1, 4)]
    assert tests[0] == pytest.approx(tests[1], rel=1e-5)


def test_from_ratings_to_predictions_and_recommendations():
    table = save_sample()
    command("factorize", "--factors", 2, "--biases", "--json", "s.json", "r.csv", "m.h5", ranks=2)
    predicted = np.loadtxt(command("predict", "r.csv", "m.h5", ranks=2).stdout.splitlines())
    rmse = np.sqrt(np.mean((predicted - table[~np.isnan(table)]) ** 2))
    assert json.loads(Path("s.json").read_text())["train_rmse"] == pytest.approx(rmse)

    def items(*flags):
        done = command("recommend", "m.h5", "--top", 99, *flags)
        return [int(line.split("\t")[0]) - 100 for line in done.stdout.splitlines()], done.stderr

    unrated, _ = items("--user", "u5", "--ratings", "r.csv")
    assert sorted(unrated) == np.flatnonzero(np.isnan(table[5])).tolist()
    Path("new.csv").write_text(Path("r.csv").read_text().replace("u5,", "new,"))
    folded, said = items("--user", "new", "--ratings", "new.csv")
    assert folded[:3] == unrated[:3] and "folded in" in said
    everything, said = items("--user", "nobody")
    assert len(everything) == 20 and "unknown" in said
    assert "40 users and 20 items" in command("inspect", "m.h5").stdout
    assert "another kind of model" in refusal("train", "--init", "m.h5", "r.csv", "other.h5")
