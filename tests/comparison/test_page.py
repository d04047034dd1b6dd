from pathlib import Path

import pytest
from browsing import DESK, PHONE, assert_fits, browser_tab

from hpcopt.backends.mpi.backend import MpiBackend
from hpcopt.comparison.figures import figures
from hpcopt.comparison.page import as_page
from hpcopt.comparison.runs import Run, phases
from hpcopt.comparison.tables import Comparison


def run(method, seconds, backend=None, objective=1.0):
    lines = [{"seconds": seconds, "objective": objective, "test": {}}]
    return Run(method, backend, 2, lines, phases(0.5, 0.1, seconds, 0.0), "gap")


def comparison(*runs):
    return Comparison("a" * 90 + ".svm", list(runs), 1.0, 1e-6, {"Data": "9 rows"})


OURS, SLOWER = run("auto", 2.0, MpiBackend), run("tron", 3.0, MpiBackend)


@pytest.mark.parametrize(
    ("runs", "ending"),
    [
        (
            [SLOWER, OURS, run("mllib", 9.0)],
            "2 s; the fastest peer, mllib, took 4.5 times as long (9 s).",
        ),
        (
            [OURS, run("peer", 1.0)],
            "1 s; hpcopt's best, auto, 2 ranks, took 2.0 times as long (2 s).",
        ),
        ([OURS, SLOWER], "2 s; the next, tron, 2 ranks, took 1.5 times as long (3 s)."),
        ([OURS, run("peer", 1.0, objective=2.0)], "2 s, and no peer got there."),
        (
            [run("peer", 1.0, objective=2.0)],
            "No contender came within 1e-06 of the best objective.",
        ),
    ],
)
def test_the_verdict_is_fair_to_whoever_wins(runs, ending):
    assert comparison(*runs).verdict().endswith(ending)


def test_one_slow_contender_does_not_flatten_the_other_bars():
    figure = dict(figures(comparison(OURS, SLOWER, run("slow", 900.0))))["Where the time goes"]
    (axes,) = figure.axes
    assert axes.get_xlim()[1] < 12
    assert "901 s" in axes.texts[-1].get_text()


def test_the_page_opens_with_its_verdict_and_fits_a_phone():
    page = Path("report.html")
    page.write_bytes(as_page(comparison(OURS, SLOWER, run("scikit-learn", 9.0))))
    with browser_tab() as tab:
        for width in DESK, PHONE:
            assert_fits(tab, page, width)
        assert tab.locator("body").inner_text().startswith("hpcopt (auto, 2 ranks) came within")
        assert [row.split()[:2] for row in tab.locator("tr.ours").all_inner_texts()] == [
            ["hpcopt", "auto,"],
            ["hpcopt", "tron,"],
        ]
        assert set(tab.locator("th").all_inner_texts()) <= set(tab.locator("dt").all_inner_texts())
