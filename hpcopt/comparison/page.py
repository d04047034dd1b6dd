"""This module writes a comparison as one HTML page that needs no other file."""

from __future__ import annotations

import base64
import html
import io
from collections.abc import Mapping
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from hpcopt.comparison.figures import figures
from hpcopt.comparison.runs import Run
from hpcopt.comparison.tables import Comparison, cell

_STYLE = """
body { font: 16px/1.45 system-ui, sans-serif; max-width: 72em; margin: 1.5em auto; padding: 0 1em;
  overflow-wrap: anywhere }
h1 { font-size: 1.35em } h2 { font-size: 1.1em; margin-top: 1.8em }
dl { display: grid; grid-template-columns: max-content 1fr; gap: .2em 1em }
dt { color: #555 } dd { margin: 0 }
.scrolls { overflow-x: auto } table { border-collapse: collapse; overflow-wrap: normal }
th, td { padding: .3em .7em; border-bottom: 1px solid #ddd; text-align: right; white-space: nowrap }
tr > :first-child, tr > :last-child { text-align: left; white-space: normal; min-width: 9em }
.ours { background: #e8f4f1 } .ours b { color: #14665c }
main { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(24em, 100%), 1fr));
  gap: 2em }
img { width: 100% }
"""


def as_page(comparison: Comparison) -> bytes:
    """Return the page: the verdict, what was compared, the table with its legend, and the plots."""
    rows, title = comparison.results(), html.escape(comparison.title)
    header = "".join(f"<th>{html.escape(name)}</th>" for name in rows[0])
    lines = "\n".join(_line(run, row) for run, row in zip(comparison.runs, rows, strict=True))
    with matplotlib.rc_context({"text.parse_math": False}):
        images = "\n".join(_image(*figure) for figure in figures(comparison))
    return f"""<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<title>{title}</title><style>{_STYLE}</style>
<h1>{html.escape(comparison.verdict())}</h1>
{_definitions({"Compared": comparison.title, **comparison.facts})}
<h2>Results</h2>
<div class="scrolls" tabindex="0"><table><tr>{header}</tr>
{lines}</table></div>
{_definitions(_legend(comparison))}
<h2>Plots</h2>
<main>{images}</main></html>
""".encode(errors="replace")


def _legend(comparison: Comparison) -> dict[str, str]:
    """Return what each column of the table means."""
    legend = {
        "contender": "Shaded rows are hpcopt's, by solver and processes. The others are peers, "
        "or traces that were given.",
        "seconds": f"From loaded data until the gap was first {comparison.gap:g} or less. It is "
        "empty if that never happened. For a peer it is the quickest whole fit that got there.",
        "iterations": "The solver's own steps until then.",
        "passes": "How often it read all the data until then.",
        "vector rounds": "How often the processes summed a vector as long as the model.",
        "last gap": "How far the last objective lies above the best that was found, "
        f"{comparison.optimum:.12g}, as a share of that.",
    }
    if comparison.metric:
        legend[f"test {comparison.metric}"] = "The last model's score on the held-out rows."
    return legend | {"ended by": "Why it stopped. 'gap' means that hpcopt had proved its result."}


def _line(run: Run, row: Mapping[str, Any]) -> str:
    name, *others = (html.escape(cell(value)) for value in row.values())
    cells = [f"<b>hpcopt</b> {name}" if run.is_ours else name, *others]
    opening = '<tr class="ours">' if run.is_ours else "<tr>"
    return f"{opening}{''.join(f'<td>{text}</td>' for text in cells)}</tr>"


def _definitions(meanings: Mapping[str, str]) -> str:
    pairs = (map(html.escape, pair) for pair in meanings.items())
    return f"<dl>{''.join(f'<dt>{term}</dt><dd>{text}</dd>' for term, text in pairs)}</dl>"


def _image(title: str, figure: Figure) -> str:
    """Return a figure as an image, so that nothing in the drawing can act in the page."""
    figure.savefig(drawing := io.BytesIO(), format="svg", metadata={"Date": None})
    encoded = base64.b64encode(drawing.getvalue()).decode()
    return f'<img alt="{html.escape(title)}" src="data:image/svg+xml;base64,{encoded}">'
