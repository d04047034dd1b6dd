"""Where `predict` puts its lines and its metrics, whatever the model."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from typing import Any

from hpcopt.cli.reports import summary
from hpcopt.io.output import replacing
from hpcopt.parallel.communicator import Communicator


@contextmanager
def writer(path: str | None, comm: Communicator) -> Iterator[Callable[[bytes], None]]:
    """What every rank calls with its lines, which the root writes in the ranks' order."""
    with replacing(path) if path and comm.is_root else nullcontext(sys.stdout.buffer) as output:
        yield lambda lines: output.writelines(comm.in_rank_order(lines))


def report(
    metrics: Mapping[str, Any], text: str | None, options: argparse.Namespace, comm: Communicator
) -> None:
    """The text keeps out of the predictions' way."""
    with comm.together():
        if comm.is_root and options.json:
            summary.write_json(options.json, metrics)
    if comm.is_root and text and not options.quiet:
        print(text, file=sys.stdout if options.output else sys.stderr)
