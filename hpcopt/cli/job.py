"""What `train` and `factorize` both do around a solve: its options, signals, files and report."""

from __future__ import annotations

import argparse
import logging
import os
import re
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from dataclasses import asdict, fields
from typing import Any

from hpcopt.cli import summary
from hpcopt.cli.options import Parser, at_least_one, count, fraction, not_negative
from hpcopt.cli.paths import check_paths
from hpcopt.cli.progress import Display, Trace
from hpcopt.cli.signals import Signals
from hpcopt.cli.summary import counted
from hpcopt.data.streams import STANDARD_INPUT
from hpcopt.errors import InputError
from hpcopt.fitting.checkpoint import DEFAULT_INTERVAL, Checkpoint
from hpcopt.fitting.held_out import Referee
from hpcopt.fitting.solving import Course, Fit
from hpcopt.kernels.jit import clock, compile_seconds
from hpcopt.models.files import load_model
from hpcopt.parallel.threads import Team
from hpcopt.solvers.driver import Monitor, Watch
from hpcopt.solvers.settings import Settings
from hpcopt.solvers.stopping import StopReason
from hpcopt.solvers.table import Solver, in_use

log = logging.getLogger(__name__)
_EXIT_CODES = {StopReason.SIGNAL: 75, StopReason.INTERRUPTED: 130}


def add_job_options(parser: Parser, tol: str, max_iter: str) -> None:
    """`tol` and `max_iter` say what those default to."""
    add = parser.add_argument_group(
        "starting and stopping, at the first rule that is met"
    ).add_argument
    add("--init", metavar="MODEL", help="start from this model")
    add(
        "--tol",
        type=not_negative,
        metavar="T",
        help=f"gradient norm relative to a cold start's ({tol})",
    )
    add("--max-iter", type=count, metavar="N", help=f"default: {max_iter}")
    add("--max-time", type=not_negative, metavar="SECONDS", help="for the solve")
    add(
        "--early-stopping",
        type=at_least_one,
        metavar="N",
        help="keep the best model on --test or --holdout; stop after N iterations without a better",
    )
    add("--checkpoint", metavar="FILE", help="save the solver's state there; resume if it exists")
    add(
        "--checkpoint-every",
        type=not_negative,
        metavar="SECONDS",
        help=f"0 means each iteration (default: {DEFAULT_INTERVAL:g})",
    )

    group = parser.add_argument_group("reporting")
    add, held_out = group.add_argument, group.add_mutually_exclusive_group().add_argument
    held_out("--test", metavar="FILE", help="report metrics on this data")
    held_out(
        "--holdout",
        type=fraction,
        metavar="SHARE",
        help="keep this random share of the data out of the fit, and report metrics on it",
    )
    add("--json", metavar="FILE", help="write the summary as one JSON object")
    add("--trace", metavar="FILE", help="write one JSON line for each iteration")
    add("--trace-test", action="store_true", help="add the held-out metrics to each")


def add_preconditioner_option(add: Callable[..., Any]) -> None:
    purpose = "none runs the methods as published (default: auto)"
    add("--preconditioner", choices=["auto", "none"], default="auto", help=purpose)


def check_job_options(options: argparse.Namespace) -> None:
    has_held_out = options.test or options.holdout
    if options.checkpoint_every is not None and not options.checkpoint:
        raise InputError("--checkpoint-every needs --checkpoint FILE.")
    if options.trace_test and not (options.trace and has_held_out):
        raise InputError("--trace-test needs --trace, and --test or --holdout.")
    if options.early_stopping and (options.checkpoint or not has_held_out):
        raise InputError(
            "--early-stopping needs --test or --holdout, and cannot go with --checkpoint."
        )


def solver_settings(
    options: argparse.Namespace, solvers: Mapping[str, Solver], for_auto: tuple[str, ...]
) -> dict[str, Any]:
    """Those that the user gave. One that the solver does not have is refused."""
    given = {f.name: getattr(options, f.name, None) for f in fields(Settings)}
    given = {name: value for name, value in given.items() if value not in (None, "auto")}
    allowed = for_auto if options.solver == "auto" else solvers[options.solver].options
    for name in sorted(set(given) - set(allowed)):
        if takers := [taker for taker, entry in solvers.items() if name in entry.options]:
            option = f"--{name.replace('_', '-')}"
            raise InputError(
                f"{option} does not apply to --solver {options.solver}, "
                f"only to {', '.join(takers)}."
            )
    return given


class Job:
    """Checks the paths, the starting model and the checkpoint before any data is read."""

    def __init__(
        self, options: argparse.Namespace, team: Team, kind: type, identity: dict[str, Any]
    ) -> None:
        self.options, self.team, comm, self.signals = options, team, team.comm, Signals()
        self.signals.listen(has_checkpoint=bool(options.checkpoint))
        self.path = options.model or _default_model_name(options.data)
        outputs = [self.path, options.json, options.trace, options.checkpoint]
        check_paths(comm, [options.data, options.test], [*outputs, getattr(options, "plot", None)])
        with comm.together():
            self.init = load_model(options.init) if options.init else None
        if self.init and type(self.init) is not kind:
            raise InputError(f"{options.init}: is another kind of model than this command makes.")
        self.checkpoint = None
        if options.checkpoint:
            every = (
                DEFAULT_INTERVAL if options.checkpoint_every is None else options.checkpoint_every
            )
            self.checkpoint = Checkpoint(options.checkpoint, every, comm)
            self.checkpoint.require(identity)

    def load(self, read: Callable[[], Any]) -> Any:
        start = clock()
        loaded = read()
        self.load_seconds = clock() - start
        return loaded

    def solve(
        self, fit_with: Callable[[Course], Fit], referee: Referee | None, gap: float | None = None
    ) -> Fit:
        """Also saves the model. The display fills its bar as the proof nears `gap`."""
        options, comm = self.options, self.team.comm
        with self.signals.deferring_ctrl_c():
            with ExitStack() as stack:
                monitors: list[Monitor] = []
                if comm.is_root and not options.quiet:
                    monitors.append(stack.enter_context(closing(Display(gap))))
                if comm.is_root and options.trace:
                    test = (lambda: referee.latest) if referee else None
                    monitors.append(stack.enter_context(closing(Trace(options.trace, test))))
                watch = Watch(monitors, self.signals)
                fit = fit_with(Course(watch, self.init, self.checkpoint, referee))
            with comm.together():
                self.kept = self._save(fit) if comm.is_root else ""
        return fit

    def finish(
        self,
        fit: Fit,
        solver: str,
        facts: dict[str, Any],
        score: Callable[[Any], Any] | None,
        spark_partitions: int | None,
        more_rows: Mapping[str, str],
    ) -> int:
        """Reports, and returns the exit code."""
        comm, progress, quiet = self.team.comm, fit.progress, self.options.quiet
        counters = asdict(progress)
        report = {
            "converged": fit.reason.converged,
            "stop_reason": fit.reason.value,
            "solver": fit.settings.solver,
            "settings": in_use(fit.settings),
            "iterations": counters.pop("iteration"),
            "solve_seconds": counters.pop("seconds"),
            **counters,
            **fit.facts,
            **facts,
            "backend": self.options.backend,
            "ranks": spark_partitions or comm.size,
            "threads": 1 if spark_partitions else self.team.threads.count,
            "load_seconds": self.load_seconds,
            "compile_seconds": compile_seconds(),
            "test": score(fit.model) if score and fit.reason not in _EXIT_CODES else None,
            "peak_rss_bytes": max(comm.gather(summary.peak_rss_bytes())),
        }
        if not fit.reason.converged and fit.reason is not StopReason.HELD_OUT:
            log.warning(summary.ending(fit.reason, progress.gap_bound))
        team = f"{counted(comm.size, 'rank')} of {counted(self.team.threads.count, 'thread')}"
        rows = {
            "objective": f"{progress.objective:.12g}",
            "result": summary.ending(fit.reason, progress.gap_bound),
            "solver": f"{solver}: {counted(progress.iteration, 'iteration')}, "
            f"{counted(progress.data_passes, 'pass', 'es')} over the data, "
            f"{counted(progress.comm_vector_rounds, 'vector round')}",
            "time": f"{self.load_seconds:.2f} s to load, {progress.seconds:.2f} s to solve, on "
            + (counted(spark_partitions, "Spark partition") if spark_partitions else team),
            "model": self.kept,
            **more_rows,
        }
        with comm.together():
            if comm.is_root:
                if self.options.json:
                    summary.write_json(self.options.json, report)
                held_out = (
                    {"held out": summary.describe_metrics(report["test"])} if report["test"] else {}
                )
                summary.print_table(held_out if quiet else rows | held_out)
        return _EXIT_CODES.get(fit.reason, 0)

    def _save(self, fit: Fit) -> str:
        """Returns where the model is. A run that was cut off never replaces an earlier model."""
        path = self.path
        if fit.reason is StopReason.SIGNAL:
            return "not written yet"
        if fit.reason is StopReason.INTERRUPTED and os.path.exists(path):
            stem, suffix = os.path.splitext(path)
            path = f"{stem}.interrupted{suffix}"
            log.warning("the earlier model is kept; the weights so far are in %s", path)
        fit.model.save(path)
        return path


def _default_model_name(data: str) -> str:
    name = "stdin" if data == STANDARD_INPUT else os.path.basename(os.path.abspath(data))
    return re.sub(r"[*?]", "", name) + ".model.h5"
