"""These solvers work on any smooth objective: linear models, networks and a user's function.

A line here offers a solver to all three, under that name, and has the tests run it.
"""

from __future__ import annotations

from hpcopt.optimize.method import Solver
from hpcopt.optimize.methods.gd import gradient_descent
from hpcopt.optimize.methods.lbfgs import lbfgs
from hpcopt.optimize.methods.mixed_lbfgs import mixed_lbfgs
from hpcopt.optimize.methods.ncg import ncg
from hpcopt.optimize.methods.newton import newton
from hpcopt.optimize.methods.tron import tron
from hpcopt.optimize.options import SEARCH_OPTIONS
from hpcopt.parallel.space import Sharding

SOLVERS = {
    "mixed-lbfgs": Solver(
        mixed_lbfgs, (*SEARCH_OPTIONS, "history"), float32=True, sharding=Sharding.OWNED
    ),
    "tron": Solver(tron, needs_hessian=True, float32=True),
    "newton": Solver(newton, SEARCH_OPTIONS, needs_hessian=True, float32=True),
    "lbfgs": Solver(lbfgs, (*SEARCH_OPTIONS, "history")),
    "ncg": Solver(ncg, SEARCH_OPTIONS),
    "gd": Solver(gradient_descent, SEARCH_OPTIONS),
}
