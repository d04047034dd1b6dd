"""Each kernel's time per non-zero on one core, beside the time to merely read the matrix.

Also checks in the generated code that the loops which can use vector instructions do.
"""

import re

import numba
import numpy as np
import scipy.sparse as sp

from benchmarks.common import arrays, linear_objective, median_seconds, parse_options, report
from hpcopt.linear.losses import tuned_kernels
from hpcopt.linear.objective import tasks
from hpcopt.matrices import dense_kernels, packing_kernels


@numba.njit(fastmath=True)
def read(values, indices):
    """The least that can be done with every entry, at the speed of memory."""
    total, bits = 0.0, 0
    for k in range(values.size):
        total += values[k]
        if indices is not None:
            bits ^= indices[k]
    return total + bits


def measure(name, options):
    x, y = arrays(name, options.scale)
    stored = (x.data, x.indices) if sp.issparse(x) else (x.ravel(), None)
    objective = linear_objective(x, y)
    (partition,) = objective.partitions.own
    w = 0.01 * np.random.default_rng(0).standard_normal(objective.space.size)
    point, w32, v = objective.at(w), w.astype(np.float32), np.ones(x.shape[1])
    line, factors = point.along(w32), partition.costs.astype(np.float32)
    actions = {
        "Read the matrix once, as float64": lambda: read(*stored),
        "Hessian-vector product, SciPy": lambda: x.T @ (y * (x @ v)),
        "Hessian-vector product, float32": lambda: point.hessian_times(w32),
        "Hessian-vector product, float64": lambda: point.hessian_times(w),
        "Value and gradient, float64": lambda: objective.at(w),
        "Hessian diagonal, float32": lambda: tasks.hessian_diagonal(
            partition, point.state, np.float32
        ),
        "X @ v, float32": lambda: tasks.times(partition, w32),
        "X.T @ r, float32": lambda: tasks.transposed_times(partition, factors),
        "Taylor coefficients to degree 6": lambda: line.taylor(0.5, 6),
    }
    for action in actions.values():
        action()
    # In turns, so that all of them meet the same noise.
    turns = [[median_seconds(a, 1) for a in actions.values()] for _ in range(3 * options.repeats)]
    seconds = np.median(turns, axis=0)
    cells = {
        key: f"{1e9 * s / stored[0].size:.2f}" for key, s in zip(actions, seconds, strict=True)
    }
    size = sum(array.nbytes for array in stored if array is not None)
    return cells | {"Memory bandwidth of that read, GB/s": f"{size / seconds[0] / 1e9:.0f}"}


def vector_width(kernel, *arguments):
    """The most lanes in any arithmetic of the kernel. Cached kernels keep no code to look at."""
    options = {key: kernel.targetoptions[key] for key in ("fastmath", "error_model")}
    fresh = numba.njit(kernel.py_func, **options)
    fresh(*arguments)
    code = fresh.inspect_llvm(fresh.signatures[0])
    assert not re.search(r"call .*@(llvm\.)?(exp|log)", code), "exp or log is a scalar call"
    lanes = re.findall(r"= (?:fmul|fpext|fptrunc)[a-z ]* <(\d+) x (?:float|double)>", code)
    assert lanes, f"{kernel.__name__} has no vector instructions"
    return max(map(int, lanes))


def vector_widths():
    d, f, x = np.ones(4), np.ones(4, np.float32), np.ones((4, 4), np.float32)
    loops = {
        "Logistic derivatives (exp, log)": (tuned_kernels.logistic_derivatives, d, d, d, d, d),
        "Logistic Taylor coefficients (exp, log)": (tuned_kernels.logistic_taylor, d, d, 1.0, d, d),
        "Squared hinge Taylor coefficients": (tuned_kernels.squared_hinge_taylor, d, d, 1.0, d, d),
        "Dense X @ v": (dense_kernels.times, x, f, f),
        "Dense X.T @ r": (dense_kernels.add_transposed, x, f, f),
        "Dense Hessian-vector product": (dense_kernels.add_gram, x, f, f, f),
        "Joining split doubles": (packing_kernels.join, f, np.ones(4, np.int32), d),
    }
    return [[name, vector_width(*call)] for name, call in loops.items()]


def main():
    from threadpoolctl import threadpool_limits

    options, names = parse_options(__doc__), ["text", "clicks", "dense"]
    with threadpool_limits(1):
        columns = [measure(name, options) for name in names]
    rows = [[key, *(column[key] for column in columns)] for key in columns[0]]
    report("kernels", ["Nanoseconds per non-zero", *names], rows)
    report("vector-widths", ["Loop", "Lanes"], vector_widths())


if __name__ == "__main__":
    main()
