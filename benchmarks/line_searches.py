"""PELS against Wolfe searches, without preconditioning, to a true gap of 1e-6."""

import statistics

from benchmarks.common import data_file, first_within, imdb, parse_options, report, title, train

VARIANTS = [
    ("lbfgs", None),
    ("lbfgs", 0.9),
    ("lbfgs --history 10", None),
    ("lbfgs --history 10", 0.9),
    ("ncg", None),
    ("ncg", 0.9),
    ("ncg", 0.1),
]


def main():
    options = parse_options(
        __doc__, lambda parser: parser.add_argument("--data", help="default: imdb, or else text")
    )
    name = options.data or ("text" if options.quick else [*imdb(), "text"][0])
    store = data_file(name, options.scale)
    optimum = train(store, "--gap", 1e-12)["objective"]
    rows = []
    for solver, curvature in VARIANTS:
        search = ["--wolfe-curvature", curvature] if curvature else ["--line-search", "pels"]
        arguments = "--solver", *solver.split(), "--preconditioner", "none", *search
        runs = [train(store, *arguments, ranks=options.cores) for _ in range(options.repeats)]
        lines = [first_within(summary, optimum) for summary in runs]
        seconds = statistics.median(line["seconds"] for line in lines)
        counts = lines[0]["iteration"], lines[0]["line_search_evaluations"]
        label = f"Wolfe, c2={curvature}" if curvature else "PELS"
        rows.append([solver, label, *counts, f"{counts[1] / counts[0]:.2f}", f"{seconds:.2f}"])
    header = [f"On {title(name)}", "Search", "Iterations", "Evaluations", "Per search", "Seconds"]
    report("line-searches", header, rows)


if __name__ == "__main__":
    main()
