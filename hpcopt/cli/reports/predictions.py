"""This module writes the lines and the metrics of `predict`, whatever the model."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from hpcopt.cli.reports import summary
from hpcopt.parallel.communicator import Communicator


def header(names: list[str]) -> bytes:
    return "\t".join(["prediction", *names]).encode() + b"\n"


def table(numbers: np.ndarray, form: str, gap: str, labels: np.ndarray | None = None) -> bytes:
    """Return a line for each row: its label if there is one, and then its numbers in this form."""
    cells = np.column_stack([numbers] if labels is None else [labels, numbers])
    forms = [form] * cells.shape[1]
    if labels is not None:
        forms[0] = "%s"
    line = gap.join(forms) + "\n"
    return (line * len(cells) % tuple(cells.ravel().tolist())).encode()


def report(
    metrics: Mapping[str, Any], text: str | None, options: argparse.Namespace, comm: Communicator
) -> None:
    """Write the metrics, and print their text where it is out of the predictions' way."""
    with comm.together():
        if comm.is_root and options.json:
            summary.write_json(options.json, metrics)
    if comm.is_root and text and not options.quiet:
        print(text, file=sys.stdout if options.output else sys.stderr)
