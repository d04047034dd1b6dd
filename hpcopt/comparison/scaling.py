"""This module ends slurm/scaling.sbatch, with a table and a plot of strong and weak scaling.

Its arguments are the plot's name, and five words for each run: the study, the ranks, the times of
its start and its end, and the file of its summary.
"""

from __future__ import annotations

import importlib.util
import json
import math
import sys
from pathlib import Path
from typing import NamedTuple


class Run(NamedTuple):
    """This is one fit of a scaling study."""

    study: str
    ranks: int
    seconds: float
    communicating: float
    passes: int

    @staticmethod
    def of(study: str, ranks: str, start: str, end: str, path: str) -> Run:
        """Read a run. Cross-validation alone reports no solve, so then the command is timed."""
        summary = json.loads(Path(path).read_text())
        return Run(
            study=study,
            ranks=int(ranks),
            seconds=summary.get("solve_seconds", float(end) - float(start)),
            communicating=summary.get("comm_seconds", math.nan),
            passes=summary.get("data_passes") or 1,
        )


def curves(runs: list[Run]) -> dict[str, list[tuple[Run, float]]]:
    """Return the runs with their speed-up, and with their efficiency in the weak study.

    Fewer rows are another problem, so the weak study compares the seconds for each pass.
    """
    strong = [run for run in runs if run.study == "strong"]
    found = {"speed-up": [(run, strong[0].seconds / run.seconds) for run in strong]}
    if weak := [run for run in runs if run.study == "weak"]:
        first = weak[0].seconds / weak[0].passes
        found["efficiency"] = [
            (run, first * run.passes / run.seconds) for run in weak + strong[-1:]
        ]
    return found


def plot(path: str, studies: dict[str, list[tuple[Run, float]]]) -> None:
    """Draw each study beside its ideal."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5 * len(studies), 4), layout="constrained")
    panels = figure.subplots(1, len(studies), squeeze=False)[0]
    for axes, (measure, points) in zip(panels, studies.items(), strict=True):
        ranks, is_strong = [run.ranks for run, _ in points], measure == "speed-up"
        axes.plot(ranks, ranks if is_strong else [1] * len(ranks), ":", c="grey", label="ideal")
        axes.plot(ranks, [value for _, value in points], "o-", label="measured")
        axes.set_xscale("log", base=2)
        axes.set_xticks(ranks, map(str, ranks))
        title = "Strong scaling: all the rows" if is_strong else "Weak scaling: equal rows per rank"
        axes.set(title=title, xlabel="ranks", ylabel=measure, ylim=(0, None))
        axes.legend(frameon=False)
    figure.savefig(path)


def main(path: str, *words: str) -> None:
    studies = curves([Run.of(*words[k : k + 5]) for k in range(0, len(words), 5)])
    for measure, points in studies.items():
        print(f"\nranks  solve, s  communicating, s  {measure:>10}")
        for run, value in points:
            print(f"{run.ranks:>5} {run.seconds:9.2f} {run.communicating:17.2f} {value:11.2f}")
    if importlib.util.find_spec("matplotlib"):
        plot(path, studies)
        print(f"\nThe plot is in {path}.")
    else:
        print("\nFor a plot, install the plot extra: pip install 'hpcopt[plot]'")


if __name__ == "__main__":
    main(*sys.argv[1:])
