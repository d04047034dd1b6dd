"""Pages in a real browser."""

import importlib.util
import shutil
from contextlib import contextmanager

from support import require

PHONE, DESK = 375, 1280  # widths in pixels


@contextmanager
def browser_tab():
    """A tab of Chromium that loads only files, and fails on any error of a script."""
    chromium = shutil.which("chromium")
    require(chromium and importlib.util.find_spec("playwright"), "Chromium and the docs extra")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        tab, errors = browser.new_page(offline=True), []
        tab.on("pageerror", lambda error: errors.append(error.message))
        yield tab
        browser.close()
    assert not errors


def assert_fits(tab, path, width):
    """At this width, the page needs no sideways scrolling and shows all its images."""
    tab.set_viewport_size({"width": width, "height": 800})
    tab.goto(path.resolve().as_uri())
    assert tab.evaluate("document.documentElement.scrollWidth") <= width, path
    assert tab.evaluate("[...document.images].every(image => image.naturalWidth > 0)"), path
