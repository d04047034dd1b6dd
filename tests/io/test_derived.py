"""Words, dates and interactions, against scikit-learn and pandas."""

from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from building import read, workers_of
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.feature_extraction.text import CountVectorizer

from hpcopt.backends.mpi.backend import MpiBackend
from hpcopt.errors import InputError
from hpcopt.io.options import ReadOptions
from hpcopt.io.tables.derived.dates import Dates, order_of
from hpcopt.io.tables.kinds import Kind, kind_of
from hpcopt.io.words.texts import Texts
from hpcopt.io.words.tokens import terms_of


def named_rows(text, **options):
    Path("t").write_text(text)
    encoding = MpiBackend(workers_of()).load("t", ReadOptions(**options)).encoding
    return [{encoding.name_of(k): v for k, v in row.items()} for _, row in read("t", **options)]


@settings(max_examples=200)
@given(
    st.lists(st.text("aB1_ ,'-\n\xc9\xdf\u4e2d\u2014\U0001f600", max_size=30), min_size=1),
    st.integers(1, 3),
)
def test_terms_are_scikit_learns(texts, ngrams):
    terms, counts = terms_of(Texts.of(texts), ngrams)
    analyse = CountVectorizer(ngram_range=(1, ngrams)).build_analyzer()
    found = np.split(np.array(terms.tolist(), object), np.cumsum(counts)[:-1])
    assert [*map(Counter, found)] == [Counter(analyse(text)) for text in texts]


@pytest.mark.parametrize(
    ("form", "order"),
    [
        ("%Y-%m-%d %H:%M:%S.%f", "ymd"),
        ("%Y-%m-%dT%H:%M:%S-05:00", "ymd"),
        ("%Y/%m/%d %H:%M:%S UTC", "ymd"),
        ("%Y%m%dT%H%M%S", "ymd"),
        ("%d.%m.%Y %H:%M:%S", "dmy"),
        ("%d/%m/%y %H:%M:%S", "dmy"),
        ("%m/%d/%Y %I:%M:%S %p", "mdy"),
        ("%B %d, %Y at %I:%M:%S %p", "mdy"),
        ("%A, %b. %dth %Y, %H:%M:%S", "mdy"),
        ("%d-%b-%y %H:%M:%S", "dmy"),
        ("%a, %d %b %Y %H:%M:%S GMT", "dmy"),
        ("%d/%b/%Y:%H:%M:%S +0100", "dmy"),
        ("%d%b%Y:%H:%M:%S", "dmy"),
        ("%Y-%b-%d %H:%M:%S", "ymd"),
    ],
)
def test_dates_have_the_parts_that_pandas_finds(form, order):
    times = pd.to_datetime(np.random.default_rng(0).integers(3e9, size=500), unit="s")
    cells = times.strftime(form).tolist()
    assert order_of(cells) == order and kind_of("when", cells, False) is Kind.DATE
    dates = Dates.of(Texts.of(cells), order)
    np.testing.assert_allclose(dates.days, (times - pd.Timestamp(0)) / pd.Timedelta(days=1))
    for part, expected in (
        ("month", times.month - 1),
        ("weekday", times.weekday),
        ("hour", times.hour),
    ):
        assert np.array_equal(dates.codes(part), expected)


def test_a_named_month_settles_the_order():
    assert order_of(["Jan 5, 2024"]) == "mdy" and order_of(["5/JAN/24"]) == "dmy"


@pytest.mark.parametrize(
    "cell",
    ["Mon Apr 06 22:19:45 2009", "Jan 5 13:00", "May 2024", "5 Mai 2024", "5. M\xe4rz 24 1:00"],
)
def test_a_date_that_cannot_be_read_whole_is_not_guessed(cell):
    assert order_of([cell]) is None


def test_a_cell_that_is_no_date_is_named_with_the_cure():
    text = "day,label\n1/2/2024,0\nNA,0\n" + "3/4/2024,1\n" * 3000 + "31/1/2024,1\n"
    with pytest.raises(InputError, match=r"line 3004: .*month first.*--date day=dmy"):
        named_rows(text, prepare=True)
    first, blank, *_ = named_rows(text, date=["day=dmy"])
    assert first == {"day (trend)": 19754, "day (month)=february": 1, "day (weekday)=thursday": 1}
    assert blank == {}


@pytest.mark.parametrize(
    ("name", "cells", "kind"),
    [
        ("PassengerId", range(5, 500, 7), Kind.IDENTIFIER),
        ("n", range(1, 50), Kind.IDENTIFIER),
        ("year", range(1950, 2000), Kind.NUMBER),
        ("paid", range(5, 500, 7), Kind.NUMBER),
        ("hash", [f"x{k}" for k in range(50)], Kind.IDENTIFIER),
        ("town", [f"New Town {k % 5}" for k in range(50)], Kind.CATEGORY),
        ("name", [f"Doe, Mr. Number{k}" for k in range(50)], Kind.TEXT),
        ("version", ["1.2.3", "1.40.50"] * 20, Kind.CATEGORY),
    ],
)
def test_a_columns_kind_is_what_a_reader_would_see(name, cells, kind):
    assert kind_of(name, [*map(str, cells)], False) is kind


def test_interactions_of_each_kind_are_named():
    text = "x,z,town,kind,label\n2,3,Bonn,a,0\n4,,Ulm,,1\n0,5,Bonn,b,1\n"
    rows = named_rows(text, interact=["x:z", "town:x", "town:kind"])
    assert [{name: v for name, v in row.items() if ":" in name} for row in rows] == [
        {"x:z": 6, "town:x=bonn": 2, "town:kind=bonn \u00d7 a": 1},
        {"town:x=ulm": 4},
        {"town:kind=bonn \u00d7 b": 1},
    ]
    with pytest.raises(InputError, match="--interact x:nothing needs A:B"):
        named_rows(text, interact=["x:nothing"])


def test_all_hashed_pairs_are_shared_just_where_both_categories_are():
    Path("t").write_text("a,b,c,label\np,q,r,0\np,q,s,1\np,,r,1\n")
    first, second, third = (set(row) for _, row in read("t", interact=["all"], hash_bits=24))
    assert (len(first), len(first & second), len(third)) == (6, 3, 3) and third < first
