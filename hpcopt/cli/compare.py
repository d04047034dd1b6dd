"""Run solvers, rank counts, back ends and the installed peers on one objective, and report.

hpcopt compare --solvers auto,tron,lbfgs --ranks 1,2 --holdout 0.2 --output report data.svm
hpcopt compare --trace a.jsonl --trace b.jsonl --output report
"""

from __future__ import annotations

import argparse
import importlib.util
import itertools
import logging
import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict
from typing import Any

from hpcopt.backends.registry import BACKENDS
from hpcopt.cli.options.parser import Parser, at_least_one, fraction, not_negative, positive, share
from hpcopt.cli.options.problem import layer_sizes
from hpcopt.cli.options.reading import DATA_HELP, add_rating_columns, add_read_options, read_options
from hpcopt.comparison.peers import PEERS
from hpcopt.comparison.runs import Run, read_trace, run_hpcopt, run_peer
from hpcopt.comparison.tables import Comparison, as_csv, as_text
from hpcopt.errors import Failure, InputError
from hpcopt.factors.registry import FACTOR_SOLVERS
from hpcopt.io.options import LabelRule
from hpcopt.io.output import check_outputs, replacing
from hpcopt.io.reading import find_files
from hpcopt.linear.losses.registry import LOSSES
from hpcopt.linear.registry import SOLVERS
from hpcopt.parallel.threads import Workers

log = logging.getLogger(__name__)
_FILES = "results.csv", "traces.csv", "report.html"
_PROBLEM = (
    "loss",
    "c",
    "lambda_",
    "l1_ratio",
    "intercept",
    "multiclass",
    "hidden",
    "factors",
    "implicit",
)


def add_options(parser: Parser) -> None:
    parser.usage = "%(prog)s [options] [DATA] --output DIR"
    add = parser.add_argument
    add("data", metavar="DATA", nargs="?", help=DATA_HELP)
    add("--output", required=True, metavar="DIR", help=f"gets {', '.join(_FILES)}")

    add = parser.add_argument_group("contenders; lists take commas").add_argument
    add(
        "--solvers",
        type=_list(["auto", *SOLVERS, *FACTOR_SOLVERS]),
        help="default: auto and two others",
    )
    add("--line-searches", type=_list(["auto", "pels", "wolfe"]), default=["auto"])
    add("--ranks", type=_list(at_least_one), help="of one thread each (default: 1, and all cores)")
    add("--backends", type=_list(BACKENDS), default=["mpi"])
    add("--master", metavar="URL", help="Spark's (default: local, with a core for each rank)")
    add("--peers", type=_list([*PEERS, "none"]), help=f"of {', '.join(PEERS)} (default: installed)")
    add("--trace", action="append", default=[], metavar="FILE", help="add an existing trace")
    add("--preconditioner", choices=["auto", "none"])

    group = parser.add_argument_group("the problem, as for train")
    add, strength = group.add_argument, group.add_mutually_exclusive_group().add_argument
    add("--loss", choices=LOSSES, metavar="NAME")
    strength("-c", type=positive)
    strength("--lambda", dest="lambda_", type=not_negative, metavar="L")
    add("--l1-ratio", type=share, metavar="R")
    add("--intercept", action="store_true")
    add("--multiclass", choices=["softmax", "ovr"])
    add("--hidden", type=layer_sizes, metavar="N,...", help="a network of tanh layers")
    add("--factors", type=at_least_one, metavar="K", help="DATA is ratings, as for factorize")
    add("--implicit", action="store_const", const=True)
    held_out = group.add_mutually_exclusive_group().add_argument
    held_out("--test", metavar="FILE")
    held_out("--holdout", type=fraction, metavar="SHARE")
    add_read_options(parser)
    add_rating_columns(parser)

    add = parser.add_argument_group("limits for each contender").add_argument
    add(
        "--gap",
        type=positive,
        metavar="G",
        help="to time it to (default: 1e-6; 0.01 if not convex)",
    )
    add(
        "--max-time", type=positive, default=60.0, metavar="SECONDS", help="for a fit (default: 60)"
    )
    add(
        "--timeout", type=positive, default=3600.0, metavar="SECONDS", help="in all (default: 3600)"
    )


def run(options: argparse.Namespace, workers: Workers) -> None:
    if workers.comm.size > 1:
        raise InputError("compare starts its own ranks. Run it as one process, with --ranks.")
    if not (options.data or options.trace) or options.data == "-":
        raise InputError("give a DATA file, which each contender reads anew, or --trace FILE.")
    if not importlib.util.find_spec("matplotlib"):
        raise InputError("compare needs Matplotlib: pip install matplotlib")
    options.is_convex = not (options.hidden or options.factors)
    options.gap = options.gap or (1e-6 if options.is_convex else 0.01)
    inputs = find_files([name for name in (options.data, options.test) if name], workers.comm)
    traces = [read_trace(path) for path in options.trace]
    try:
        os.makedirs(options.output, exist_ok=True)
    except OSError as error:
        raise InputError(f"{options.output}: cannot be the folder: {error.strerror}.") from None
    paths = [os.path.join(options.output, name) for name in _FILES]
    check_outputs(paths, [*inputs, *options.trace])

    runs, optimum = _race(options, workers.threads.count) if options.data else ([], float("inf"))
    runs += traces
    optimum = min(optimum, _least(runs))
    comparison = Comparison(options.data or "Traces", runs, optimum, options.gap)
    print(as_text(comparison.results()), flush=True)
    from hpcopt.comparison.page import as_page

    whole = [row | run.times for row, run in zip(comparison.results(), runs, strict=True)]
    for path, content in zip(
        paths, (as_csv(whole), as_csv(comparison.points()), as_page(comparison)), strict=True
    ):
        with replacing(path) as file:
            file.write(content)
    log.info("wrote %s", ", ".join(paths))
    if all(run.failed for run in runs):
        raise Failure("every contender failed.")


def _race(options: argparse.Namespace, cores: int) -> tuple[list[Run], float]:
    ranks = sorted(set(options.ranks or [1, cores]))
    reading = asdict(read_options(options, LabelRule.REQUIRED))
    reading = {k: v for k, v in reading.items() if k != "rule" and v not in ("auto", [])}
    problem = {
        name: getattr(options, name) for name in _PROBLEM if getattr(options, name) is not None
    }
    held_out = {"test": options.test, "holdout": options.holdout}
    common = [*_flags(problem | reading | held_out), f"--max-time={options.max_time}"]
    common += ["--trace-test"] * any(held_out.values())

    def ours(run: Run, gap: float, *flags: str) -> Run:
        log.info("running %s", run.name)
        stop = [f"--gap={gap}"] * (options.is_convex and options.lambda_ != 0)
        return run_hpcopt(
            run,
            "factorize" if options.factors else "train",
            [*common, *stop, *flags, "--", options.data],
            options.timeout,
        )

    # This also finds bad input once, where each contender would find it again.
    reference = ours(Run("a tight reference", "mpi", 1), options.gap / 1e4, f"--threads={cores}")
    if reference.failed:
        raise InputError(reference.status)
    runs = [ours(run, options.gap / 10, *flags) for run, flags in _contenders(options, ranks)]
    optimum = _least([reference, *runs])
    if problem.get("loss") == "squared-epsilon-insensitive":
        problem["epsilon"] = 0.1
    task = {"data": options.data, "problem": problem, "reading": reading, **held_out}
    task |= {
        "cores": ranks[-1],
        "max_time": options.max_time,
        "target": optimum * (1 + options.gap),
    }
    task["most_effort"] = 14 if options.is_convex else 8
    usual = ["mllib"] if options.factors else ["scikit-learn"] if options.hidden else PEERS
    for name in options.peers or [name for name in usual if PEERS[name].is_installed()]:
        if name != "none":
            log.info("running %s", name)
            absent = Run(name, status="it is not installed", failed=True)
            runs.append(
                run_peer(name, task, options.timeout) if PEERS[name].is_installed() else absent
            )
    return runs, optimum


def _contenders(options: argparse.Namespace, ranks: list[int]) -> Iterator[tuple[Run, list[str]]]:
    usual = (
        ["auto"]
        if options.loss == "hinge"
        else ["auto", *["tron"] * (not options.l1_ratio), "lbfgs"]
    )
    for solver in options.solvers or (["auto", "als", "als-ncg"] if options.factors else usual):
        has_search = (
            solver == "auto" or "line_search" in (SOLVERS | FACTOR_SOLVERS)[solver].option_names
        )
        searches = options.line_searches if has_search else ["auto"]
        for search, backend, count in itertools.product(searches, options.backends, ranks):
            flags = {
                "solver": solver,
                "line_search": None if search == "auto" else search,
                "preconditioner": options.preconditioner,
            }
            if not BACKENDS[backend].is_resident:
                flags |= {
                    "backend": backend,
                    "master": options.master or f"local[{count}]",
                    "partitions": count,
                }
            yield (
                Run(solver + f" with {search}" * (search != "auto"), backend, count),
                [*_flags(flags)],
            )


def _least(runs: list[Run]) -> float:
    return min((line["objective"] for run in runs for line in run.lines), default=float("inf"))


def _flags(values: dict[str, Any]) -> Iterator[str]:
    for name, value in values.items():
        flag = "-c" if name == "c" else f"--{name.strip('_').replace('_', '-')}"
        value = ",".join(map(str, value)) if isinstance(value, tuple) else value
        if isinstance(value, bool):
            yield from [flag] if value else ["--no-header"] * (name == "header")
        elif value is not None:
            yield from (
                f"{flag}={item}" for item in (value if isinstance(value, list) else [value])
            )


def _list(allowed: Iterable[str] | Callable[[str], Any]) -> Callable[[str], list[Any]]:
    def parse(text: str) -> list[Any]:
        words = [*dict.fromkeys(word.strip() for word in text.split(","))]
        if callable(allowed):
            return [*map(allowed, words)]
        for word in set(words) - set(allowed):
            raise argparse.ArgumentTypeError(f"{word!r} is not one of {', '.join(allowed)}")
        return words

    return parse
