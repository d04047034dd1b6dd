"""PELS against Wolfe searches, without a preconditioner, on a grid of data and C.

Each cell is Wolfe's count over PELS's, for iterations and for seconds, to a true gap of 1e-6.
"""

import itertools

from benchmarks.common import arrays, fit_in_process, imdb, parse_options, report, title
from hpcopt.linear.problem import LinearProblem
from hpcopt.optimize.driver import Monitor

RIVALS = [("lbfgs", 0.9), ("ncg", 0.9), ("ncg", 0.1)]
_MOST_ITERATIONS = 2000


def progress_at(enough, x, y, problem, solver, curvature=None):
    seen = []
    monitor = Monitor(
        [lambda progress, _: seen.append(progress)],
        has_had_enough=lambda: seen[-1].objective <= enough or len(seen) > _MOST_ITERATIONS,
    )
    search = {"line_search": "wolfe" if curvature else "pels", "wolfe_curvature": curvature}
    fit_in_process(x, y, problem, 1, monitor, solver=solver, preconditioner="none", **search)
    assert seen[-1].objective <= enough, f"{solver} has not reached the gap"
    return seen[-1]


def main():
    options = parse_options(__doc__)
    sources = [("text", 0.05 * options.scale), ("dense", 0.02 * options.scale)]
    sources = [("text", 0.01)] if options.quick else [*((name, 1) for name in imdb()), *sources]
    rows = []
    for (name, scale), c in itertools.product(sources, [1] if options.quick else [1, 3, 30]):
        (x, y), problem = arrays(name, scale), LinearProblem(c=c)
        enough = (1 + 1e-6) * fit_in_process(x, y, problem, gap=1e-10).progress.objective
        pels = {solver: progress_at(enough, x, y, problem, solver) for solver in ("lbfgs", "ncg")}
        cells = []
        for solver, curvature in RIVALS:
            ours, wolfe = pels[solver], progress_at(enough, x, y, problem, solver, curvature)
            cells.append(
                f"{wolfe.iteration / ours.iteration:.1f}, {wolfe.seconds / ours.seconds:.1f}"
            )
        rows.append([title(name), c, *cells])
    header = [f"{solver}, c2 = {curvature}" for solver, curvature in RIVALS]
    report("line-searches", ["Data", "C", *header], rows)


if __name__ == "__main__":
    main()
