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

from hpcopt.backends.registry import BACKENDS, DEFAULT_BACKEND
from hpcopt.cli.options.parser import Parser, at_least_one, fraction, not_negative, positive, share
from hpcopt.cli.options.problem import add_loss_parameters, layer_sizes, loss_parameters
from hpcopt.cli.options.reading import DATA_HELP, add_rating_columns, add_read_options, read_options
from hpcopt.comparison.facts import facts_of
from hpcopt.comparison.peers.registry import PEERS
from hpcopt.comparison.runs import Run, read_trace, run_hpcopt, run_peer
from hpcopt.comparison.subjects import FORMULAS, Task
from hpcopt.comparison.tables import Comparison, as_csv, as_text, printable
from hpcopt.errors import Failure, InputError
from hpcopt.factors.registry import FACTOR_SOLVERS
from hpcopt.io.options import LabelRule, ReadOptions
from hpcopt.io.output import check_outputs, replacing
from hpcopt.io.reading import find_files
from hpcopt.linear.losses.registry import LOSSES
from hpcopt.linear.registry import SOLVERS
from hpcopt.parallel.threads import Workers

log = logging.getLogger(__name__)
_FILES = "results.csv", "traces.csv", "report.html"
_PROBLEM = "c", "lambda_", "l1_ratio", "intercept", "multiclass", "epsilon", "offset", "exposure"
_MODELS = "hidden", "factors", "implicit"


class _LossNames(list[str]):
    """These are the choices of --loss. Each contender imports a user's MODULE:NAME for itself."""

    def __contains__(self, name: object) -> bool:
        return super().__contains__(name) or ":" in str(name)


def add_options(parser: Parser) -> None:
    parser.usage = "%(prog)s [options] [DATA] --output DIR"
    add = parser.add_argument
    add("data", metavar="DATA", nargs="?", help=DATA_HELP)
    add("--output", required=True, metavar="DIR", help=f"the folder that gets {', '.join(_FILES)}")

    add = parser.add_argument_group("contenders; lists take commas").add_argument
    add(
        "--solvers",
        type=_list(["auto", *SOLVERS, *FACTOR_SOLVERS]),
        help="hpcopt's solvers to run (default: auto and two others)",
    )
    add(
        "--line-searches",
        type=_list(["auto", "pels", "wolfe"]),
        default=["auto"],
        help="of auto, pels and wolfe (default: auto)",
    )
    add(
        "--ranks",
        type=_list(at_least_one),
        help="counts of ranks, each with one thread (default: 1, and all cores)",
    )
    add(
        "--backends",
        type=_list(BACKENDS),
        default=[DEFAULT_BACKEND],
        help="of mpi and spark (default: mpi)",
    )
    add(
        "--master", metavar="URL", help="Spark's master (default: local, with a core for each rank)"
    )
    add("--peers", type=_list([*PEERS, "none"]), help=f"of {', '.join(PEERS)} (default: installed)")
    add("--trace", action="append", default=[], metavar="FILE", help="add an existing trace")
    add("--preconditioner", choices=["auto", "none"], help="none runs the methods as published")

    group = parser.add_argument_group("the problem, as for train")
    add, strength = group.add_argument, group.add_mutually_exclusive_group().add_argument
    add(
        "--loss",
        choices=_LossNames(LOSSES),
        metavar="NAME",
        help=f"one of {', '.join(LOSSES)}, or MODULE:NAME",
    )
    strength("-c", type=positive, help="minimise |w|^2/2 + C * summed loss (default: 1)")
    strength(
        "--lambda",
        dest="lambda_",
        type=not_negative,
        metavar="L",
        help="minimise L * |w|^2/2 + mean loss instead",
    )
    add("--l1-ratio", type=share, metavar="R", help="the L1 norm's share of the penalty")
    add("--intercept", action="store_true", help="fit an intercept, which is not penalised")
    add(
        "--multiclass", choices=["softmax", "ovr"], help="a softmax, or each class against the rest"
    )
    add_loss_parameters(add)
    add("--hidden", type=layer_sizes, metavar="N,...", help="a network of tanh layers")
    add("--factors", type=at_least_one, metavar="K", help="DATA is ratings, as for factorize")
    add("--implicit", action="store_const", const=True, help="the ratings are clicks or plays")
    held_out = group.add_mutually_exclusive_group().add_argument
    held_out("--test", metavar="FILE", help="report metrics on this data")
    held_out("--holdout", type=fraction, metavar="SHARE", help="or on this random share of DATA")
    add_read_options(parser)
    add_rating_columns(parser)

    add = parser.add_argument_group("limits for each contender").add_argument
    add(
        "--gap",
        type=positive,
        metavar="G",
        help="time each to this relative gap (default: 1e-6; 0.01 if not convex)",
    )
    add(
        "--max-time",
        type=positive,
        default=60.0,
        metavar="SECONDS",
        help="the limit for one fit (default: 60)",
    )
    add(
        "--timeout",
        type=positive,
        default=3600.0,
        metavar="SECONDS",
        help="the limit for all of a contender's fits (default: 3600)",
    )


def run(options: argparse.Namespace, workers: Workers) -> None:
    """Check the options, run the contenders one after another, and write the report."""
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

    comparison = Comparison("Traces", [], float("inf"), options.gap)
    if options.data:
        comparison = _race(options, workers.threads.count)
    runs = comparison.runs + traces
    comparison = comparison._replace(runs=runs, optimum=min(comparison.optimum, _least(runs)))
    print(as_text(comparison.results()), flush=True)
    log.info("%s", printable(comparison.verdict()))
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


def _race(options: argparse.Namespace, cores: int) -> Comparison:
    """Run hpcopt and the peers. The comparison has the least objective that hpcopt has found."""
    ranks = sorted(set(options.ranks or [1, cores]))
    reading = asdict(read_options(options, LabelRule.REQUIRED))
    usual = asdict(ReadOptions())
    reading = {name: value for name, value in reading.items() if value not in (usual[name], [])}
    given = {name: getattr(options, name) for name in ("loss", *_PROBLEM, *_MODELS)}
    problem = {name: value for name, value in given.items() if value is not None}
    parameters = loss_parameters(options)
    terms = list(_flags(problem | parameters | {"prepare": options.prepare}))
    held_out = {"test": options.test, "holdout": options.holdout}
    common = [*_flags(problem | parameters | reading | held_out), f"--max-time={options.max_time}"]
    if options.test or options.holdout:
        common.append("--trace-test")

    def ours(run: Run, gap: float, flags: list[str]) -> Run:
        log.info("running %s", run.name)
        stop = [f"--gap={gap}"] if options.is_convex and options.lambda_ != 0 else []
        command = "factorize" if options.factors else "train"
        arguments = [*common, *stop, *flags, "--", options.data]
        return run_hpcopt(run, command, arguments, options.master, options.timeout)

    # This also finds bad input once, where each contender would find it again.
    reference = Run("a tight reference", BACKENDS[DEFAULT_BACKEND])
    if ours(reference, options.gap / 1e4, [f"--threads={cores}"]).failed:
        raise InputError(reference.status)
    runs = [ours(run, options.gap / 10, flags) for run, flags in _contenders(options, ranks)]
    optimum = _least([reference, *runs])
    if parameters:  # The reference has refused any but the chosen loss's own.
        (problem["loss_parameter"],) = parameters.values()
    task = Task(
        data=options.data,
        problem=problem,
        reading=reading,
        cores=ranks[-1],
        test=options.test,
        holdout=options.holdout,
        master=options.master,
        gap=options.gap,
        target=optimum * (1 + options.gap),
        max_time=options.max_time,
        most_effort=14 if options.is_convex else 8,
    )
    peers = list(_peer_runs(options, task))
    facts = facts_of(reference.summary, terms, cores, [run.method for run in peers])
    return Comparison(options.data, runs + peers, optimum, options.gap, facts)


def _contenders(options: argparse.Namespace, ranks: list[int]) -> Iterator[tuple[Run, list[str]]]:
    """Yield an empty run and its flags for each solver, line search, back end and rank count."""
    solvers = SOLVERS | FACTOR_SOLVERS
    for solver in options.solvers or _usual_solvers(options):
        has_search = solver == "auto" or "line_search" in solvers[solver].option_names
        searches = options.line_searches if has_search else ["auto"]
        for search, backend, count in itertools.product(searches, options.backends, ranks):
            method = solver
            flags = {"solver": solver, "preconditioner": options.preconditioner}
            if search != "auto":
                method, flags["line_search"] = f"{solver} with {search}", search
            yield Run(method, BACKENDS[backend], count), list(_flags(flags))


def _usual_solvers(options: argparse.Namespace) -> list[str]:
    if options.factors:
        return ["auto", "als", "als-ncg"]
    if options.loss in LOSSES and LOSSES[options.loss].is_piecewise_linear:
        return ["auto"]
    return ["auto", "lbfgs"] if options.l1_ratio else ["auto", "tron", "lbfgs"]


def _peer_runs(options: argparse.Namespace, task: Task) -> Iterator[Run]:
    """Run the named peers, or else the installed ones that have such models."""
    usual = ["mllib"] if options.factors else ["scikit-learn"] if options.hidden else list(PEERS)
    for name in options.peers or [name for name in usual if PEERS[name].is_installed()]:
        if name == "none":
            continue
        if not PEERS[name].is_installed():
            yield Run(name, status="it is not installed", failed=True)
        elif options.loss not in (None, *FORMULAS):
            cause = "cannot minimise this objective: it has no such loss"
            yield Run(name, status=cause, failed=True)
        else:
            log.info("running %s", name)
            yield from run_peer(name, task._asdict(), options.timeout)


def _least(runs: list[Run]) -> float:
    return min((line["objective"] for run in runs for line in run.lines), default=float("inf"))


def _flags(values: dict[str, Any]) -> Iterator[str]:
    """Yield the command-line options that would be parsed into these values."""
    for name, value in values.items():
        flag = "-c" if name == "c" else f"--{name.strip('_').replace('_', '-')}"
        if value is True:
            yield flag
        elif value is False:
            if name in ("header", "total_row"):
                yield f"--no-{flag[2:]}"
        elif isinstance(value, tuple):
            yield f"{flag}={','.join(map(str, value))}"
        elif isinstance(value, list):
            yield from (f"{flag}={item}" for item in value)
        elif value is not None:
            yield f"{flag}={value}"


def _list(allowed: Iterable[str] | Callable[[str], Any]) -> Callable[[str], list[Any]]:
    """Return a parser of lists with commas, whose words are among `allowed` or parsed by it."""

    def parse(text: str) -> list[Any]:
        words = [*dict.fromkeys(word.strip() for word in text.split(","))]
        if callable(allowed):
            return [*map(allowed, words)]
        for word in set(words) - set(allowed):
            raise argparse.ArgumentTypeError(f"{word!r} is not one of {', '.join(allowed)}")
        return words

    return parse
