"""A summary is what a command says at its end, to a person or as JSON."""

from __future__ import annotations

import json
import re
import resource
import sys
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from hpcopt.io.output import replacing
from hpcopt.optimize.stopping import StopReason

_ENDINGS = {
    StopReason.GAP: "converged",
    StopReason.TOL: "converged: the gradient norm reached its tolerance",
    StopReason.MAX_ITER: "stopped short at the limit on iterations; raise --max-iter to go on",
    StopReason.MAX_TIME: "stopped short at the limit on time; raise --max-time to go on",
    StopReason.ROUNDING: "stopped short: rounding hides any further progress; "
    "try --solver newton, a looser --gap, or features of like scale",
    StopReason.DIVERGED: "stopped short: the method diverges on this data; try --solver auto",
    StopReason.HELD_OUT: "stopped early, at the weights that predict the held-out rows best",
    StopReason.SIGNAL: "stopped short by a signal; the same command resumes from the checkpoint",
    StopReason.INTERRUPTED: "stopped short by Ctrl-C",
}


def ending(reason: StopReason, gap_bound: float | None) -> str:
    """Say why a solve stopped, and how near the optimum it is proved to be."""
    if gap_bound is None:
        return f"{_ENDINGS[reason]} (no proof of how near the optimum)"
    return f"{_ENDINGS[reason]} (proved within {gap_bound:.1e} of the optimum, relatively)"


def describe_metrics(metrics: Mapping[str, Any]) -> str:
    """Put the metrics of a recommender, a regression or a classifier into one line."""
    if "unknown" in metrics:
        return _describe_ratings_metrics(metrics)
    if "rmse" in metrics:
        rmse = f"RMSE {metrics['rmse']:.6g} on {metrics['rows']:,} rows"
        return ", ".join([rmse, *_further_metrics(metrics)])
    accuracy = f"accuracy {metrics['accuracy']:.4%} ({metrics['correct']}/{metrics['rows']})"
    return ", ".join([accuracy, *_further_metrics(metrics)])


def _describe_ratings_metrics(metrics: Mapping[str, Any]) -> str:
    """Put a recommender's RMSE and ranking metrics into one line."""
    names = {"rmse": "RMSE"} | {key: key.replace("_at_", "@") for key in metrics if "_at_" in key}
    parts = [
        f"{name} {metrics[key]:.4f}" for key, name in names.items() if metrics[key] is not None
    ]
    unknown = f"{metrics['unknown']:,} with an unknown user or item"
    return ", ".join([*parts, f"on {metrics['rows']:,} ratings ({unknown})"])


def as_liblinear(metrics: Mapping[str, Any], prefix: str = "") -> str:
    """Return the lines of LIBLINEAR's `predict` or, with a prefix, of its cross-validation."""
    if "rmse" in metrics:
        correlation = metrics["squared_correlation"]
        note = "" if prefix else " (regression)"
        return (
            f"{prefix}Mean squared error = {metrics['rmse'] ** 2:g}{note}\n"
            f"{prefix}Squared correlation coefficient = {correlation or 0:g}{note}\n"
            f"{', '.join(_further_metrics(metrics))}"
        ).strip()
    counts = "" if prefix else f" ({metrics['correct']}/{metrics['rows']})"
    line = f"{prefix}Accuracy = {100 * metrics['accuracy']:g}%{counts}"
    return f"{line}\n{', '.join(_further_metrics(metrics))}".strip()


def _further_metrics(metrics: Mapping[str, Any]) -> list[str]:
    names = {"log_loss": "log loss", "auroc": "AUROC", "auprc": "AUPRC"}
    names |= {"r2": "R2", "deviance": "mean deviance", "d2": "D2"}
    found = {name: metrics.get(key) for key, name in names.items()}
    return [f"{name} {value:.4f}" for name, value in found.items() if value is not None]


def describe_deviance(facts: Mapping[str, Any]) -> str:
    """Put a regression's fit to its training rows into one line."""
    name, explained = (
        ("R2", facts["train_r2"]) if "train_r2" in facts else ("D2", facts["train_d2"])
    )
    fitted, null = facts["train_deviance"], facts["null_deviance"]
    text = f"deviance {fitted:.6g}, against {null:.6g} for a constant"
    return text if explained is None else f"{text}: {name} {explained:.4f}"


def print_table(rows: Mapping[str, str]) -> None:
    """Print each text beside its name.

    Names from files may hold control characters, which must not reach a terminal.
    """
    for name, text in rows.items():
        text = re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", text)
        print(f"{name:11}" + text.replace("\n", "\n" + " " * 11), flush=True)


def write_json(path: str, summary: Mapping[str, Any]) -> None:
    with replacing(path) as file:
        file.write(json.dumps(summary, indent=2).encode() + b"\n")


def peak_rss_bytes() -> int:
    """Return the most memory that this process has had resident."""
    with suppress(OSError, IndexError):  # Unlike getrusage, this does not count a parent's peak.
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak
