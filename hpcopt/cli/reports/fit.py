"""A fit ends with a summary, which is printed for a person and may be written as JSON."""

from __future__ import annotations

import argparse
import logging
from collections.abc import Callable, Mapping
from dataclasses import asdict
from typing import Any

from hpcopt.backends.interface import Backend
from hpcopt.cli.options.batch_job import discard_checkpoint
from hpcopt.cli.reports import summary
from hpcopt.kernels.jit import compile_seconds
from hpcopt.optimize.solve import Fit
from hpcopt.optimize.stopping import StopReason
from hpcopt.wording import counted

log = logging.getLogger(__name__)
_EXIT_CODES = {StopReason.SIGNAL: 75, StopReason.INTERRUPTED: 130}


def report_fit(
    fit: Fit,
    options: argparse.Namespace,
    backend: Backend,
    *,
    load_seconds: float,
    saved_at: str,
    score: Callable[[Any], Any] | None,
    facts: Mapping[str, Any],
    lines: Mapping[str, str],
) -> int:
    """Score the model on any held-out data, report, and return the command's exit code.

    `facts` go into the JSON summary, and `lines` into the printed one.
    """
    comm = backend.workers.comm
    test = score(fit.model) if score and fit.reason not in _EXIT_CODES else None
    as_json = _solve_facts(fit) | dict(facts)
    as_json |= {
        "backend": backend.name,
        "ranks": backend.resources.ranks,
        "threads": backend.resources.threads,
        "load_seconds": load_seconds,
        "compile_seconds": compile_seconds(),
        "test": test,
        "peak_rss_bytes": max(comm.gather(summary.peak_rss_bytes())),
    }
    if not fit.reason.converged and fit.reason is not StopReason.HELD_OUT:
        log.warning(summary.ending(fit.reason, fit.progress.gap_bound))

    table: dict[str, str] = {}
    if not options.quiet:
        table = _solve_lines(fit, load_seconds, backend) | {"model": saved_at, **lines}
    if test:
        table["held out"] = summary.describe_metrics(test)
    with comm.together():
        if comm.is_root:
            if options.json:
                summary.write_json(options.json, as_json)
            summary.print_table(table)
            if fit.reason.converged:
                discard_checkpoint(options)
    return _EXIT_CODES.get(fit.reason, 0)


def _solve_facts(fit: Fit) -> dict[str, Any]:
    """Return the JSON summary's keys about the solve."""
    counters = asdict(fit.progress)
    return {
        "converged": fit.reason.converged,
        "stop_reason": fit.reason.value,
        "solver": fit.options.solver,
        "settings": fit.solver.options_in_use(fit.options),
        "iterations": counters.pop("iteration"),
        "solve_seconds": counters.pop("seconds"),
        **counters,
        **fit.facts,
    }


def _solve_lines(fit: Fit, load_seconds: float, backend: Backend) -> dict[str, str]:
    """Return the printed summary's lines about the solve."""
    progress = fit.progress
    return {
        "objective": f"{progress.objective:.12g}",
        "result": summary.ending(fit.reason, progress.gap_bound),
        "solver": f"{fit.solver.describe(fit.options)}: "
        f"{counted(progress.iteration, 'iteration')}, "
        f"{counted(progress.data_passes, 'pass', 'es')} over the data, "
        f"{counted(progress.comm_vector_rounds, 'vector round')}",
        "time": f"{load_seconds:.2f} s to load, {progress.seconds:.2f} s to solve, "
        f"on {backend.resources.description}",
    }
