"""Every block of code in the manual runs. The click log's tutorial is among the tests on Slurm."""

import doctest

import pytest
from manual import assert_shows_its_results, blocks, run_page, write_samples
from support import ROOT, require

import hpcopt
from hpcopt.backends.spark.session import missing
from hpcopt.linear.losses.registry import LOSSES

PAGES = ["README.md", *(str(path.relative_to(ROOT)) for path in sorted(ROOT.glob("docs/**/*.md")))]
# tests/test_extending.py runs the examples of the architecture.
ELSEWHERE = {"docs/tutorials/click-log.md", "docs/architecture.md"}


@pytest.mark.parametrize(
    "page", [p for p in PAGES if p not in ELSEWHERE and blocks(p, "(?:sh|python)")]
)
def test_a_page_runs_and_prints_what_it_shows(page):
    require("spark" not in page or not missing(), missing())
    is_shown = "tutorials" in page or page == "README.md"
    if "tutorials" not in page:
        write_samples()
    printed = run_page(page)
    if is_shown:
        assert_shows_its_results(page, printed)


@pytest.mark.parametrize("name", [name for name in hpcopt.__all__ if "dataframe" not in name])
def test_a_docstrings_example_gives_its_result(name):
    known = set(LOSSES)
    (examples,) = doctest.DocTestFinder(recurse=False).find(getattr(hpcopt, name), name, globs={})
    try:
        failed, attempted = doctest.DocTestRunner().run(examples)
    finally:
        for registered in set(LOSSES) - known:
            del LOSSES[registered]
    assert attempted and not failed
