"""This module writes the lines and the metrics of `predict`, whatever the model."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np

from hpcopt.cli.reports import summary
from hpcopt.io.files.writing import OrderedText, ordered_text
from hpcopt.io.labels import on_one_line, spell
from hpcopt.io.rows import Rows
from hpcopt.linear.liblinear import in_liblinear_order
from hpcopt.parallel.communicator import Communicator
from hpcopt.supervised.predictor import Predictor


class Layout(NamedTuple):
    """A layout is an output, with what turns a block and its scores into a header and lines."""

    output: AbstractContextManager[OrderedText]
    header: Callable[[Rows, np.ndarray], bytes]
    lines: Callable[[Rows, np.ndarray], bytes]


def line_layout(model: Predictor, options: argparse.Namespace, comm: Communicator) -> Layout:
    """Return the layout of plain lines, as LIBLINEAR writes them."""
    first, lines = _header_and_lines(model, options)
    return Layout(ordered_text(options.output, comm), lambda *_: first, lambda _, s: lines(s))


def _header_and_lines(
    model: Predictor, options: argparse.Namespace
) -> tuple[bytes, Callable[[np.ndarray], bytes]]:
    """Return the output's header, and what turns scores into its lines."""
    if model.labels is None:
        return b"", lambda scores: table(
            scores if options.decision_values else model.values(scores), "%r", "\t"
        )
    names = [on_one_line(spell(label)) for label in model.labels]
    labels = np.array(names, object)

    def lines(scores: np.ndarray, numbers: np.ndarray, form: str = "%r", gap: str = "\t") -> bytes:
        return table(numbers, form, gap, labels[model.choices(scores)])

    def probabilities(scores: np.ndarray) -> np.ndarray:
        return np.exp(model.log_probabilities(scores))

    if options.b:
        order = in_liblinear_order(range(len(names)))
        words = " ".join(["labels", *labels[order]])
        return f"{words}\n".encode(), lambda s: lines(s, probabilities(s)[:, order], "%g", " ")
    if options.probabilities:
        return header(names), lambda s: lines(s, probabilities(s))
    if options.decision_values:
        return header(names[-model.outputs :]), lambda s: lines(s, s)
    encoded = np.array([f"{name}\n".encode() for name in names], object)
    return b"", lambda scores: b"".join(encoded[model.choices(scores)])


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
