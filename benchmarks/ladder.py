"""One contender on one problem: find its loosest setting that reaches the gap, and time that.

`trainers` runs this in a process of its own, which prints one JSON line for each fit.
"""

import json
import signal
import sys
import time
import warnings

import numpy as np

from benchmarks.common import arrays
from benchmarks.contenders import OURS, PEERS

GAP = 1e-6
_STRIDE, _MOST_EFFORT = 4, 48
OVERRUN = 2.2  # A stride doubles the work, so a fit may run this far past the limit.


def value_and_gradient(x, y, loss, c, w):
    """In float64, by NumPy and SciPy alone."""
    margins = y * (x @ w)
    if loss == "logistic":
        losses, slopes = np.logaddexp(0, -margins), -np.exp(-np.logaddexp(0, margins))
    else:
        shortfalls = np.maximum(0, 1 - margins)
        losses, slopes = shortfalls**2, -2 * shortfalls
    return w @ w / 2 + c * losses.sum(), w + c * (x.T @ (y * slopes))


def main(name, data, scale, loss, c, cores, repeats, optimum, limit, brief):
    warnings.simplefilter("ignore")
    x, y = arrays(data, scale)
    fit = (OURS | PEERS)[name](x, y, loss, c, cores)
    comm = sys.modules["mpi4py.MPI"].COMM_WORLD if "mpi4py.MPI" in sys.modules else None

    def say(**line):
        if comm is None or comm.rank == 0:
            print("\n" + json.dumps(line), flush=True)

    if optimum is None:  # A lower bound that rests on no contender's word.
        value, gradient = value_and_gradient(x, y, loss, c, fit(17))
        return say(optimum=value - gradient @ gradient / 2)

    def reaches(effort):
        # BLAS threads spin for a while after the last check, and would take a core.
        time.sleep(0.2)
        if comm:
            comm.Barrier()
        signal.setitimer(signal.ITIMER_REAL, OVERRUN * limit)  # Its signal ends the process.
        start = time.perf_counter()
        w = fit(effort)
        seconds = time.perf_counter() - start
        signal.setitimer(signal.ITIMER_REAL, 0)
        gap = value_and_gradient(x, y, loss, c, w.astype(np.float64))[0] / optimum - 1
        say(effort=effort, seconds=seconds, gap=gap)
        if gap > GAP and seconds > limit:
            sys.exit()  # More effort would only take longer.
        return comm.bcast(gap <= GAP) if comm else gap <= GAP

    if name in OURS:
        fit(None)  # Loads the kernels, as importing a peer has loaded its library.
        for _ in range(repeats):
            reaches(None)
        if brief:
            return
    enough = next((e for e in range(0, _MOST_EFFORT, _STRIDE) if reaches(e)), None)
    if enough is not None:
        for less in (2, 1):
            if enough >= less and reaches(enough - less):
                enough -= less
        for _ in range(repeats - 1):
            reaches(enough)


if __name__ == "__main__":
    main(*json.loads(sys.argv[1]))
