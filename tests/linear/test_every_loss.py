"""Every registered loss on every solver that takes it. The back ends' tests do the same."""

import pytest
from building import fit_arrays, many_partitions
from every_loss import check_fit, problem_of, sample, solvers_for

from hpcopt.linear.losses.registry import LOSSES


@pytest.mark.parametrize(
    ("name", "solver"), [(name, solver) for name in LOSSES for solver in solvers_for(name)]
)
def test_the_solver_proves_scipys_optimum(name, solver, monkeypatch):
    workers = many_partitions(2, monkeypatch)
    fit, _ = fit_arrays(*sample(name), problem_of(name), workers=workers, solver=solver)
    check_fit(name, solver, fit)
