"""`train` and `factorize` take these steps before and after a fit."""

from __future__ import annotations

import argparse
import logging
import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import Any, NamedTuple

from hpcopt.cli.reports.progress import Display, Trace
from hpcopt.cli.steps.paths import check_paths
from hpcopt.cli.steps.signals import Signals
from hpcopt.errors import InputError
from hpcopt.io.text.streams import STANDARD_INPUT
from hpcopt.model_files import load_on_ranks, save_from_ranks
from hpcopt.optimize.checkpoints.checkpointer import DEFAULT_INTERVAL, Checkpointer
from hpcopt.optimize.driver import Callback, Monitor
from hpcopt.optimize.early_stopping import EarlyStopping
from hpcopt.optimize.solve import Fit, SolveContext
from hpcopt.optimize.stopping import StopReason
from hpcopt.parallel.communicator import Communicator

log = logging.getLogger(__name__)


class Job(NamedTuple):
    """A job is what a fitting command has checked and opened before it reads any data."""

    model_path: str
    init: Any  # the model to start from, if any
    checkpointer: Checkpointer | None
    signals: Signals


def prepare_job(
    options: argparse.Namespace, comm: Communicator, family: type, identity: dict[str, Any]
) -> Job:
    """Check the paths, the starting model and the checkpoint, so that a mistake costs no time.

    `family` is the class of the model to fit, and `identity` what a checkpoint must match.
    """
    signals = Signals()
    signals.listen(has_checkpoint=bool(options.checkpoint))
    path = options.model or _default_model_name(options.data)
    plot = getattr(options, "plot", None)  # Only `train` has this option.
    outputs = [path, options.json, options.trace, options.checkpoint, plot]
    check_paths(comm, [options.data, options.test], outputs)
    init = _load_init(options.init, comm, family) if options.init else None
    checkpointer = _open_checkpoint(options, comm, identity)
    return Job(model_path=path, init=init, checkpointer=checkpointer, signals=signals)


@contextmanager
def solve_context(
    job: Job,
    options: argparse.Namespace,
    comm: Communicator,
    early_stopping: EarlyStopping | None,
    gap: float | None = None,
) -> Iterator[SolveContext]:
    """Give a solve its display and trace, and hold back Ctrl-C until the model is saved.

    The display fills its bar as the proof nears `gap`.
    """
    with job.signals.deferring_ctrl_c(), ExitStack() as stack:
        callbacks: list[Callback] = []
        if comm.is_root and not options.quiet:
            callbacks.append(stack.enter_context(closing(Display(gap))))
        if comm.is_root and options.trace:
            test = (lambda: early_stopping.latest) if early_stopping else None
            callbacks.append(stack.enter_context(closing(Trace(options.trace, test))))
        monitor = Monitor(callbacks, interruption=job.signals)
        yield SolveContext(
            monitor, init=job.init, checkpointer=job.checkpointer, early_stopping=early_stopping
        )


def save_model(fit: Fit, path: str, comm: Communicator) -> str:
    """Save the model, and return where it is, for the summary.

    A run that was cut off never replaces an earlier model.
    """
    if fit.reason is StopReason.SIGNAL:
        return "not written yet"
    if fit.reason is StopReason.INTERRUPTED and comm.broadcast(os.path.exists(path)):
        stem, suffix = os.path.splitext(path)
        path = f"{stem}.interrupted{suffix}"
        log.warning("the earlier model is kept; the weights so far are in %s", path)
    save_from_ranks(fit.model, path, comm)
    return path


def _default_model_name(data: str) -> str:
    """Name the model after the data, in the working directory and without wildcards."""
    name = "stdin" if data == STANDARD_INPUT else os.path.basename(os.path.abspath(data))
    return re.sub(r"[*?]", "", name) + ".model.h5"


def _load_init(path: str, comm: Communicator, family: type) -> Any:
    """Open the model to start from, and refuse one of another family."""
    model = load_on_ranks(path, comm)
    if not isinstance(model, family):
        raise InputError(f"{path}: is another kind of model than this command makes.")
    return model


def _open_checkpoint(
    options: argparse.Namespace, comm: Communicator, identity: dict[str, Any]
) -> Checkpointer | None:
    """Return the job's checkpointer, if it has one, and refuse another run's checkpoint."""
    if not options.checkpoint:
        return None
    every = DEFAULT_INTERVAL if options.checkpoint_every is None else options.checkpoint_every
    checkpointer = Checkpointer(options.checkpoint, every, comm)
    checkpointer.require(identity)
    return checkpointer
