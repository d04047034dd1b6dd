"""This module draws the figures of a comparison."""

from __future__ import annotations

import statistics
from collections.abc import Callable, Iterator
from typing import Any

from matplotlib.figure import Figure

from hpcopt.comparison.runs import Line
from hpcopt.comparison.tables import Comparison, printable

_LEAST_GAP = 1e-10
_LONGEST_BAR = 3  # times the median; a longer one is cut off, or it would flatten the others


def figures(comparison: Comparison) -> Iterator[tuple[str, Figure]]:
    """Yield the titles and figures for which there is something to draw."""

    def gap(line: Line) -> float:
        return max(comparison.gap_of(line), _LEAST_GAP)

    drawings: dict[str, Callable[[Any], None]] = {
        f"Gap against {name}": _curves(comparison, key, label, gap, "relative gap")
        for name, key, label in (
            ("time", "seconds", "seconds"),
            ("passes", "data_passes", "passes over the data"),
            ("rounds", "comm_vector_rounds", "vector rounds"),
        )
    }
    if metric := comparison.metric:
        drawings[f"Test {metric} against time"] = _curves(
            comparison, "seconds", "seconds", lambda line: line["test"].get(metric), metric
        )
    drawings["Speed-up against ranks"] = lambda axes: _speed_ups(axes, comparison)
    drawings["Where the time goes"] = lambda axes: _phases(axes, comparison)
    for title, draw in drawings.items():
        figure = Figure(figsize=(5.2, 3.8 + 0.1 * len(comparison.runs)), layout="constrained")
        axes: Any = figure.subplots()
        draw(axes)
        if shown := axes.containers or [line for line in axes.lines if line.get_gid()]:
            names = [_short(item.get_label()) for item in shown]
            figure.legend(
                shown, names, loc="outside lower center", ncols=2, frameon=False, fontsize=9
            )
            axes.set_title(title)
            axes.spines[["top", "right"]].set_visible(False)
            yield title, figure


def _curves(
    comparison: Comparison, key: str, x_label: str, y_of: Callable[[Line], Any], y_label: str
) -> Callable[[Any], None]:
    """Return a function that draws each run's `y_of` against its count `key`."""

    def draw(axes: Any) -> None:
        for place, run in enumerate(comparison.runs):
            points = [(line[key], y_of(line)) for line in run.lines if line.get(key)]
            if points := [(x, y) for x, y in points if y is not None]:
                marker = "o" if len(points) < 40 else ""
                look = {"color": f"C{place % 10}", "linestyle": ["-", "--", ":"][place // 10 % 3]}
                axes.plot(
                    *zip(*points, strict=True),
                    marker=marker,
                    ms=3,
                    label=run.name,
                    gid="run",
                    **look,
                )
        axes.set(xscale="log", xlabel=x_label, ylabel=y_label)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter(lambda x, _: f"{x:g}" if f"{x:e}"[0] in "25" else "")
        if y_label == "relative gap":
            axes.set_yscale("log")
            axes.yaxis.set_major_formatter("{x:.0e}")
            axes.yaxis.set_minor_formatter("")
            axes.axhline(comparison.gap, color="grey", linestyle=":")

    return draw


def _speed_ups(axes: Any, comparison: Comparison) -> None:
    """Draw each method's speed to the gap, over its speed on its fewest ranks."""
    times: dict[str, dict[int, float]] = {}
    for run in comparison.runs:
        if run.backend and (there := run.first_within(comparison.optimum, comparison.gap)):
            name = f"{run.method}, on {run.backend.worker}s"
            times.setdefault(name, {})[run.ranks] = there["seconds"]
    for name, by_ranks in times.items():
        if len(ranks := sorted(by_ranks)) > 1:
            gains = [by_ranks[ranks[0]] / by_ranks[count] for count in ranks]
            axes.plot(ranks, gains, "o-", label=name, gid="run")
            axes.plot(ranks, [count / ranks[0] for count in ranks], ":", color="grey")
            axes.set(xticks=ranks, xlabel="ranks", ylabel="speed-up (dotted: ideal)")


def _phases(axes: Any, comparison: Comparison) -> None:
    """Draw a bar for each run, split by where its time has gone."""
    runs = [run for run in comparison.runs if run.times]
    ends = [0.0] * len(runs)
    for shade, phase in enumerate(runs[0].times if runs else ()):
        seconds = [run.times[phase] for run in runs]
        colour = ["#bbb", "#e9c46a", "#2a9d8f", "#e76f51"][shade]
        axes.barh(range(len(runs)), seconds, left=ends, label=phase, color=colour)
        ends = [end + more for end, more in zip(ends, seconds, strict=True)]
    axes.set_yticks(range(len(runs)), [_short(run.name) for run in runs])
    limit = min(max(ends, default=1.0), _LONGEST_BAR * statistics.median_low(ends or [1.0]))
    for place, end in enumerate(ends):
        text = f" {end:.3g} s" if end <= limit else f" \N{RIGHTWARDS ARROW} {end:.3g} s"
        axes.text(min(end, limit), place, text, va="center", fontsize=9)
    axes.set(xlabel="seconds, for the whole command", xlim=(0, limit), ylim=(len(runs), -1))


def _short(name: str) -> str:
    name = printable(name)
    return name if len(name) <= 40 else f"...{name[-37:]}"
