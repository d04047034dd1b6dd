import importlib.util
from pathlib import Path

from browsing import DESK, PHONE, assert_fits, browser_tab
from support import ROOT, execute, python, require


def test_the_site_builds_strictly_and_every_page_fits_a_phone():
    require(importlib.util.find_spec("mkdocs"), "the docs extra")
    site = Path("site").resolve()
    done = execute(python("-m", "mkdocs", "build", "--strict", "--site-dir", site), cwd=ROOT)
    assert done.returncode == 0, done.stderr
    with browser_tab() as tab:
        for page in ROOT.glob("docs/**/*.md"):
            assert_fits(tab, site / page.relative_to(ROOT / "docs").with_suffix(".html"), PHONE)
        assert_fits(tab, site / "index.html", DESK)
        tab.locator("article").get_by_role("link", name="A table on a laptop").click()
        assert tab.locator("h1").inner_text().startswith("A table on a laptop")
