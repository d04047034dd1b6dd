"""Every loss and penalty on every shape of data, each beside its fastest peer, as one heat map.

hpcopt is timed from arrays to its proved stop. A peer runs at ever tighter settings, in a forked
process, and is timed at the first that reaches the same true gap. It is cut off once it is slower
than another peer, or --lead times slower than hpcopt. Each cell's result is kept on disk, and a
later run goes on with the cells that are missing.
"""

import itertools
import json
import multiprocessing
import signal
import statistics
import time
import warnings

import numpy as np

import hpcopt
from benchmarks.common import RESULTS, arrays, imdb, median_seconds, parse_options, report, title
from benchmarks.shape_peers import PEERS, Cell, Data, lasso_paths
from hpcopt.backends.mpi.backend import MpiBackend
from hpcopt.kernels.jit import compile_seconds
from hpcopt.linear.cross_validation import follow_path
from hpcopt.linear.fit import fit_linear
from hpcopt.linear.problem import LinearProblem
from hpcopt.optimize.options import SolverOptions
from hpcopt.optimize.stopping import StopRules
from hpcopt.parallel.communicator import Communicator
from hpcopt.parallel.threads import start_workers

WORKLOADS = ["text", "clicks", "dense", "topics", "wide", "tall"]
PENALTIES = {"L2": 0.0, "L1": 1.0, "net": 0.5}
# Nobody fits the plain hinge with an L1 penalty.
KINDS = [
    f"{loss} {penalty}"
    for loss in ("logistic", "squared-hinge", "hinge", "squared")
    for penalty in PENALTIES
    if loss != "hinge" or penalty == "L2"
]
STRENGTHS = ["strong", "weak"]
_STRIDE, _MOST_EFFORT = 3, 45


def two_classes(name, scale):
    """A workload with labels of -1 and 1, which the squared loss takes as its targets."""
    x, y = arrays(name, scale)
    return Data(x, np.where(y >= (10 if name == "topics" else 1e-300), 1.0, -1.0))


def cell_for(data, kind, strength):
    """L1 is a tenth or a hundredth of what makes all weights zero. L2 has C |x|^2 = 0.3 or 10."""
    loss, penalty = kind.split()
    ratio, is_weak = PENALTIES[penalty], strength == "weak"
    if ratio:
        steepest = abs(data.x.T @ data.y).max() * (0.5 if loss == "logistic" else 2)
        return Cell(loss, ratio, float((100 if is_weak else 10) * ratio / steepest))
    entries = data.x.data if data.is_sparse else data.x.ravel()
    return Cell(loss, ratio, float((10 if is_weak else 0.3) * data.rows / (entries @ entries)))


def objective(data, cell, w):
    """In float64, by NumPy and SciPy alone. With several classes, w has a column for each."""
    w = np.asarray(w, np.float64).reshape(data.width, -1)
    y = data.y[:, None]
    if w.shape[1] > 1:
        y = np.where(y == np.unique(y), 1.0, -1.0)
    scores = data.x @ w
    if cell.loss == "logistic":
        losses = np.logaddexp(0, -y * scores)
    elif cell.loss == "squared":
        losses = np.square(scores - y)
    else:
        losses = np.maximum(0, 1 - y * scores) ** (1 if cell.loss == "hinge" else 2)
    penalty = cell.l1_ratio * abs(w).sum() + (1 - cell.l1_ratio) * np.square(w).sum() / 2
    return float(penalty + cell.c * losses.sum())


def fit_hpcopt(data, cell, cores):
    """Return the weights and the proved gap, through an estimator wherever there is one."""
    alike = {"fit_intercept": False, "gap": cell.gap, "n_jobs": cores}
    if cell.loss == "logistic":
        model = hpcopt.LogisticRegression(C=cell.c, l1_ratio=cell.l1_ratio, **alike)
    elif cell.loss == "squared" and not cell.l1_ratio:
        model = hpcopt.Ridge(0.5 / cell.c, **alike)
    elif cell.loss != "squared" and cell.l1_ratio in (0, 1):
        penalty = "l1" if cell.l1_ratio else "l2"
        model = hpcopt.LinearSVC(penalty, cell.loss.replace("-", "_"), C=cell.c, **alike)
    else:
        with start_workers(Communicator(), cores) as workers:
            rows = MpiBackend(workers).load_arrays(data.x, data.y)
            problem = LinearProblem(cell.loss, cell.c, l1_ratio=cell.l1_ratio)
            fit = fit_linear(rows, problem, rules=StopRules(cell.gap))
        return fit.model.coef_.T, fit.progress.gap_bound
    model.fit(data.x, data.y)
    return model.coef_.T, model.gap_bound_


def timed(action):
    start = time.perf_counter()
    result = action()
    return time.perf_counter() - start, result


def climb(fit, value_of, target, limit, repeats, pipe):
    """Raise the effort until the target is reached, and send that effort's time and value."""

    def attempt(effort):
        signal.setitimer(signal.ITIMER_REAL, 1.5 * limit + 0.05)  # Its signal ends the process.
        seconds, w = timed(lambda: fit(effort))
        signal.setitimer(signal.ITIMER_REAL, 0)
        return seconds, value_of(w)

    for effort in range(0, _MOST_EFFORT, _STRIDE):
        seconds, value = attempt(effort)
        if value <= target:
            pipe.send((seconds, value))
            break
        if seconds > limit:
            return
    else:
        pipe.send((np.inf, value))
        return
    for less in range(effort - 1, max(-1, effort - _STRIDE), -1):
        faster, found = attempt(less)
        if found > target:
            break
        effort, seconds, value = less, faster, found
    times = [seconds, *(attempt(effort)[0] for _ in range(repeats - 1) if seconds < limit)]
    pipe.send((statistics.median(times), value))


def race_peer(fit, value_of, target, limit, repeats):
    """Return a peer's seconds and objective, or None if it takes longer than `limit`."""
    forking = multiprocessing.get_context("fork")
    receiver, sender = forking.Pipe(duplex=False)
    child = forking.Process(target=climb, args=(fit, value_of, target, limit, repeats, sender))
    child.start()
    child.join()
    result = (np.inf, np.inf) if child.exitcode not in (0, -signal.SIGALRM) else None
    while receiver.poll():
        result = receiver.recv()
    return result


def race(data, cell, options, earlier=None):
    """Time hpcopt on one cell and, unless their `earlier` result is given, the peers."""
    compiled, fits = compile_seconds(), [timed(lambda: fit_hpcopt(data, cell, options.cores))]
    if fits[0][0] < 1 or options.repeats > 1 or compile_seconds() > compiled:
        time.sleep(0.1)  # BLAS threads spin for a while after their last product.
        fits += [
            timed(lambda: fit_hpcopt(data, cell, options.cores)) for _ in range(options.repeats)
        ]
        fits.pop(0)
    ours, (w, proved) = statistics.median(seconds for seconds, _ in fits), fits[0][1]
    assert proved is not None and proved <= cell.gap, f"hpcopt has no proof on {cell}"
    if earlier:
        return earlier | {"hpcopt": ours}
    value = objective(data, cell, w)
    result = {"hpcopt": ours, "peer": None, "seconds": max(0.05, options.lead * ours), "failed": []}
    for name, prepare in PEERS.items():
        try:
            fit = prepare(data, cell, options.cores)
        except ImportError:
            result["failed"].append(name)
            continue
        if fit is None:
            continue
        found = race_peer(
            fit,
            lambda w: objective(data, cell, w),
            value * (1 + cell.gap),
            result["seconds"],
            options.repeats,
        )
        if found:
            seconds, theirs = found
            assert theirs >= value / (1 + proved + 1e-10), f"{name} beats the proof on {cell}"
            if seconds == np.inf:
                result["failed"].append(name)
            elif seconds < result["seconds"]:
                result |= {"peer": name, "seconds": seconds}
    return result


def describe(result):
    """A table's cells for hpcopt, the peer and the lead."""
    peer, over = result["peer"] or "all peers over", "" if result["peer"] else "over "
    lead = result["seconds"] / result["hpcopt"]
    return [f"{result['hpcopt']:.3g}", f"{peer} {result['seconds']:.3g}", f"{over}{lead:.1f}"]


def draw(results, names, path):
    from matplotlib.colors import LogNorm
    from matplotlib.figure import Figure

    columns = [f"{name} {strength}" for name in names for strength in STRENGTHS]
    leads = np.full((len(KINDS), len(columns)), np.nan)
    figure = Figure(figsize=(11, 5), layout="constrained")
    axes = figure.subplots()
    for (row, kind), (column, label) in itertools.product(enumerate(KINDS), enumerate(columns)):
        if result := results.get(f"{label} {kind}"):
            leads[row, column] = lead = result["seconds"] / result["hpcopt"]
            text = f"{lead:.1f}" if result["peer"] else f">{lead:.0f}"
            axes.text(column, row, text, ha="center", va="center")
    axes.imshow(leads, cmap="RdBu", norm=LogNorm(1 / 30, 30), aspect="auto")
    axes.set_xticks(range(len(columns)), [label.replace(" ", "\n") for label in columns])
    axes.set_yticks(range(len(KINDS)), KINDS)
    axes.set_title("The fastest peer's time over hpcopt's")
    figure.savefig(path, dpi=90)


def many_classes(options):
    """All twenty classes of `topics`, each against the rest."""
    data = Data(*arrays("topics", options.scale))
    cells = {loss: Cell(loss, 0.0, 1.0) for loss in ("squared-hinge", "hinge")}
    rows = [[loss, *describe(race(data, cell, options))] for loss, cell in cells.items()]
    report("many-classes", ["Loss", "hpcopt", "Fastest peer", "Lead"], rows)


def lasso_path(options):
    """A hundred penalties on `wide`, down to a hundredth of what makes all weights zero."""
    data = two_classes("wide", options.scale)
    strengths = 2 * abs(data.x.T @ data.y).max() * np.geomspace(1, 0.01, 100)

    def ours():
        with start_workers(Communicator(), options.cores) as workers:
            rows = MpiBackend(workers).load_arrays(data.x, data.y)
            problem = LinearProblem("squared", l1_ratio=1.0)
            path = list(follow_path(rows, problem, SolverOptions(), StopRules(), 1 / strengths))
        assert all(stage.reason.converged for stage in path)
        return np.column_stack([stage.models[0].coef_[0] for stage in path])

    def values(table):
        return np.square(data.x @ table - data.y[:, None]).sum(0) + strengths * abs(table).sum(0)

    proved = values(ours())
    seconds = median_seconds(ours, options.repeats)
    result = {"hpcopt": seconds, "peer": None, "seconds": options.lead * seconds}
    for name, fit in lasso_paths(data, strengths / (2 * data.rows), options.cores).items():
        found = race_peer(fit, lambda t: (values(t) / proved).max(), 1 + 1e-6, result["seconds"], 1)
        if found and found[0] < result["seconds"]:
            result |= {"peer": name, "seconds": found[0]}
    report("lasso-path", ["hpcopt", "Fastest peer", "Lead"], [describe(result)])


def add_options(parser):
    parser.add_argument("--beside", choices=["classes", "path"], help="run this, not the matrix")
    parser.add_argument("--lead", type=float, default=10, help="at which peers are cut off")
    parser.add_argument("--only", nargs="+", default=[], help="words that a cell's name must have")
    parser.add_argument("--seconds", type=float, default=np.inf, help="start no cell after this")
    parser.add_argument("--again", choices=["hpcopt", "all"], help="time finished cells again")


def main():
    options, start = parse_options(__doc__, add_options), time.perf_counter()
    warnings.simplefilter("ignore")
    sources = [*WORKLOADS, *imdb()]
    if options.quick:
        options.again, options.only = "all", ["tall", "weak", "L2"]
    if options.beside:
        return (many_classes if options.beside == "classes" else lasso_path)(options)
    path = RESULTS / f"shapes-{options.scale:g}.json"
    results = json.loads(path.read_text()) if path.exists() else {}
    for source in sources:
        data = None
        for strength, kind in itertools.product(STRENGTHS, KINDS):
            key = f"{title(source)} {strength} {kind}"
            is_wanted = set(options.only) <= set(key.split()) and (
                options.again or key not in results
            )
            if not is_wanted or time.perf_counter() - start > options.seconds:
                continue
            data = data or two_classes(source, options.scale)
            earlier = results.get(key) if options.again == "hpcopt" else None
            results[key] = race(data, cell_for(data, kind, strength), options, earlier)
            print(key, *describe(results[key]), *results[key]["failed"], sep="; ", flush=True)
            path.write_text(json.dumps(results, indent=1))

    leads = {key: result["seconds"] / result["hpcopt"] for key, result in results.items()}
    worst = min(leads, key=leads.get)
    lines = [
        ["Cells", len(leads)],
        ["Geometric mean of the leads", f"{statistics.geometric_mean(leads.values()):.2f}"],
        [f"Least lead ({worst})", f"{leads[worst]:.2f}"],
        ["Cells that a peer wins", sum(lead < 1 for lead in leads.values())],
    ]
    report("shapes", ["Measure", "Value"], lines)
    draw(results, [title(source) for source in sources], RESULTS / "shapes.png")


if __name__ == "__main__":
    main()
