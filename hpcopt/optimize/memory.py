"""This module says how much of its past a method keeps."""

from __future__ import annotations

from hpcopt.optimize.options import SolverOptions

_DEFAULT_PAIRS = {"mixed-lbfgs": 8, "lbfgs": 5}
_LEAST_SPAN = 24


def history_bytes(options: SolverOptions) -> int:
    """Return the bytes that the stored vectors take for each entry of one."""
    stored = 2 * (options.history or _DEFAULT_PAIRS.get(options.solver, 0))
    if options.solver == "fadl":
        stored += _LEAST_SPAN if options.subspace is None else options.subspace
    return stored * (4 if options.float32 else 8)
