"""hpcopt beside its peers: seconds from data in memory to a true gap of 1e-6.

Writes a table and a plot of gap against time. A peer that is not installed is left out, and one
that falls far behind is stopped, and reported as "over" the longest time that was not enough.
"""

import json
import math
import signal
import statistics
import subprocess
from typing import NamedTuple

from benchmarks.common import RESULTS, imdb, parse_options, python, report, title
from benchmarks.contenders import OURS, PEERS, supports
from benchmarks.ladder import GAP, OVERRUN

_SHORTEST_LIMIT = 1.0  # seconds


class LinearProblem(NamedTuple):
    data: str
    loss: str
    c: float

    def __str__(self):
        return f"{title(self.data)}, {self.loss}, C={self.c:g}"


class Result(NamedTuple):
    fits: list
    trouble: str = ""
    slowest_start: float = 0.0  # what even the least effort took more than, if it was cut off

    @property
    def seconds(self):
        good = {fit["effort"] for fit in self.fits if fit["gap"] <= GAP}
        return self.median(min(good - {None}, default=None)) if good else math.inf

    @property
    def at_least(self):
        """The time to the gap or, if it was never reached, the longest that was not enough."""
        failed = [fit["seconds"] for fit in self.fits]
        return self.seconds if self.seconds < math.inf else max(failed, default=self.slowest_start)

    def median(self, effort):
        return statistics.median(fit["seconds"] for fit in self.fits if fit["effort"] == effort)

    def __str__(self):
        return self.trouble or "over " * (self.seconds == math.inf) + f"{self.at_least:.3g}"


def climb(name, problem, options, optimum, limit=3600):
    task = [name, problem.data, options.scale, problem.loss, problem.c, options.cores]
    task += [options.repeats, optimum, limit, options.brief]
    ranks = options.cores if name == "hpcopt, ranks" else 1
    command = python("-m", "benchmarks.ladder", json.dumps(task), ranks=ranks)
    done = subprocess.run(command, capture_output=True, text=True)
    fits = [json.loads(line) for line in done.stdout.splitlines() if line.startswith('{"')]
    if done.returncode and name in OURS:
        raise SystemExit(f"{name} failed on {problem}:\n{done.stderr}")
    if done.returncode in (0, -signal.SIGALRM):
        return Result(fits, slowest_start=OVERRUN * limit)
    return Result([], "not installed" if "ModuleNotFoundError" in done.stderr else "failed")


def race(problem, options):
    optimum = climb("hpcopt, ranks", problem, options, None).fits[0]["optimum"]
    results = {
        name: climb(name, problem, options, optimum)
        for name in list(OURS)[: 1 if options.brief else 2]
    }
    ours = results["hpcopt, ranks"].seconds
    assert ours < math.inf, f"hpcopt did not reach the gap on {problem}"
    limit = options.patience * ours
    shortest = 60 if options.quick else _SHORTEST_LIMIT
    for name in options.peers:
        if supports(name, problem.loss):
            results[name] = climb(name, problem, options, optimum, max(limit, shortest))
            # Given time, only a peer that was set another objective would fail to arrive.
            arrived = results[name].seconds < math.inf or results[name].trouble == "not installed"
            assert arrived or not options.quick, f"{name} on {problem}: {results[name]}"
            limit = min(limit, 2 * results[name].seconds)
    print(problem, {name: str(result) for name, result in results.items()}, flush=True)
    return results


def row(problem, results, options):
    ours, threads = (results.get(name, "") for name in OURS)
    ran = [results[n] for n in options.peers if n in results and not results[n].trouble]
    best = min(ran, key=lambda result: result.at_least, default=None)
    lead = (
        "over " * (best.seconds == math.inf) + f"{best.at_least / ours.seconds:.1f}" if best else ""
    )
    peers = [results.get(name, "") for name in options.peers]
    return [problem, ours, f"{ours.median(None):.3g}", threads, *peers, lead]


def plot(races, path):
    import matplotlib.pyplot as plt

    columns = min(4, len(races))
    shape = math.ceil(len(races) / columns), columns
    figure, grid = plt.subplots(
        *shape, figsize=(3.3 * shape[1], 2.7 * shape[0] + 0.6), squeeze=False, layout="constrained"
    )
    lines = {}
    for axes, (problem, results) in zip(grid.flat, races.items(), strict=False):
        for name, result in results.items():
            gap_of = {fit["effort"]: max(fit["gap"], 1e-9) for fit in result.fits}
            efforts = sorted(gap_of, key=gap_of.get, reverse=True)
            times, gaps = [*map(result.median, efforts)], [*map(gap_of.get, efforts)]
            colour, width = f"C{[*OURS, *PEERS].index(name)}", 2.2 if name in OURS else 1.0
            (lines[name],) = axes.loglog(times, gaps, ".-", color=colour, linewidth=width)
        axes.axhline(GAP, color="grey", linestyle=":")
        axes.set(title=str(problem), xlabel="seconds", ylabel="true relative gap")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter(lambda x, _: f"{x:g}" if f"{x:e}"[0] == "3" else "")
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=columns, frameon=False)
    figure.savefig(path, dpi=90)


def add_options(parser):
    parser.add_argument("--data", nargs="+", help="workloads or LIBSVM files (default: all four)")
    parser.add_argument(
        "--brief", action="store_true", help="time hpcopt only on ranks, to its default stop"
    )
    parser.add_argument("--peers", nargs="+", choices=PEERS, default=list(PEERS))
    parser.add_argument(
        "--problems", nargs="+", choices=["logistic", "squared-hinge", "c100"], help="default: all"
    )
    parser.add_argument(
        "--patience", type=float, default=10, help="stop a peer at this many times hpcopt's time"
    )


def main():
    options = parse_options(__doc__, add_options)
    kinds = options.problems or ["logistic", "squared-hinge", "c100"][: 2 if options.quick else 3]
    names = options.data or (["text"] if options.quick else ["text", "clicks", "dense", *imdb()])
    problems = [
        LinearProblem(name, "logistic", 100) if kind == "c100" else LinearProblem(name, kind, c)
        for kind in kinds
        for name, c in ((name, 10 if name == "dense" else 1) for name in names)
    ]
    races = {problem: race(problem, options) for problem in problems}
    header = ["Problem", "hpcopt", "with proof", "on threads", *options.peers, "Lead"]
    name = "-".join(["trainers", *(options.problems or [])])
    report(name, header, [row(problem, results, options) for problem, results in races.items()])
    plot(races, RESULTS / f"{name}.png")


if __name__ == "__main__":
    main()
