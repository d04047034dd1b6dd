"""A comparison has two tables: one row for each contender, and one for each point of a trace."""

from __future__ import annotations

import csv
import io
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

from hpcopt.comparison.runs import Line, Run
from hpcopt.wording import spreadsheet_cell

_METRICS = ("log_loss", "accuracy", "deviance", "rmse", "ndcg_at_10")
_COUNTS = {
    "iterations": "iteration",
    "passes": "data_passes",
    "vector rounds": "comm_vector_rounds",
}


class Comparison(NamedTuple):
    """A comparison holds the runs on one objective, and the gap that they are timed to."""

    title: str
    runs: list[Run]
    optimum: float  # the least objective that any run has found
    gap: float
    facts: Mapping[str, str] = MappingProxyType({})  # on the data, the problem and the machine

    @property
    def metric(self) -> str | None:
        """Return the most telling held-out metric that any run has."""
        lines = [line for run in self.runs for line in run.lines]
        return next(
            (m for m in _METRICS for line in lines if line["test"].get(m) is not None), None
        )

    def gap_of(self, line: Line) -> float:
        return (line["objective"] - self.optimum) / (abs(self.optimum) or 1)

    def verdict(self) -> str:
        """Say in a sentence who came within the gap first, and by how much."""
        arrivals = [(run.first_within(self.optimum, self.gap), run) for run in self.runs]
        timed = sorted(
            ((line["seconds"], place, run) for place, (line, run) in enumerate(arrivals) if line)
        )
        goal = f"within {self.gap:g} of the best objective"
        if not timed:
            return f"No contender came {goal}."
        seconds, _, winner = timed[0]
        opening = f"{winner.full_name} came {goal} first, in {seconds:.3g} s"
        others = [entry for entry in timed if entry[2].is_ours != winner.is_ours]
        if not others and any(run.is_ours != winner.is_ours for run in self.runs):
            return f"{opening}, and {'no peer' if winner.is_ours else 'hpcopt never'} got there."
        if not (others := others or timed[1:]):
            return f"{opening}."
        later, _, rival = others[0]
        kind = "the next" if rival.is_ours == winner.is_ours else "the fastest peer"
        kind = "hpcopt's best" if rival.is_ours and not winner.is_ours else kind
        lead = f"{later / seconds:.1f} times as long" if seconds else "longer"
        return f"{opening}; {kind}, {rival.name}, took {lead} ({later:.3g} s)."

    def results(self) -> list[dict[str, Any]]:
        """Return a row for each run, with the counts at which it first came within the gap."""
        rows, metric = [], self.metric
        for run in self.runs:
            there, last = run.first_within(self.optimum, self.gap) or {}, run.lines[-1:]
            row: dict[str, Any] = {"contender": run.name, "seconds": there.get("seconds")}
            row |= {name: there.get(key) for name, key in _COUNTS.items()}
            row["last gap"] = self.gap_of(last[0]) if last else None
            if metric:
                row[f"test {metric}"] = last[0]["test"].get(metric) if last else None
            rows.append(row | {"ended by": f"failed: {run.status}" if run.failed else run.status})
        return rows

    def points(self) -> list[dict[str, Any]]:
        return [
            {"contender": run.name, "gap": self.gap_of(line)}
            | {key: value for key, value in line.items() if key != "test"}
            | {f"test {key}": value for key, value in line["test"].items()}
            for run in self.runs
            for line in run.lines
        ]


def cell(value: Any) -> str:
    return "" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)


def printable(text: str) -> str:
    """Return a text without the characters that a terminal or a plot would act on."""
    return "".join(c if c.isprintable() else "?" for c in text)


def as_text(rows: list[dict[str, Any]]) -> str:
    lines = [list(rows[0]), *([printable(cell(value)) for value in row.values()] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def as_csv(rows: list[dict[str, Any]]) -> bytes:
    writer = csv.DictWriter(text := io.StringIO(), [*{key: 0 for row in rows for key in row}])
    writer.writerow({key: _inert(key) for key in writer.fieldnames})
    writer.writerows({key: _inert(value) for key, value in row.items()} for row in rows)
    return text.getvalue().encode("utf-8-sig", "replace")


def _inert(value: Any) -> Any:
    return spreadsheet_cell(value) if isinstance(value, str) else value
