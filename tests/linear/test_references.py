"""Real data against optima that LIBLINEAR and a separate Newton solver agree on."""

from functools import cache

import pytest
from building import SMOOTH_SOLVERS, fit_data, workers_of
from support import REFERENCE, needs_reference, table

from hpcopt.backends.mpi.backend import MpiBackend
from hpcopt.linear.problem import LinearProblem
from hpcopt.optimize.stopping import StopRules
from hpcopt.supervised.held_out import scorer

pytestmark = needs_reference
ROWS = table(REFERENCE / "references.tsv")
WELL_SCALED = ("heart_scale", "a1a", "agaricus", "rcv1_small", "housing_scale")
IMDB_OPTIMUM = 8581.22191887
WORKERS = workers_of(threads=2)


def name_of(row):
    return f"{row['file'].removeprefix('libsvm/')}-{row['loss']}"


@cache
def loaded(file):
    return MpiBackend(WORKERS).load(str(REFERENCE / file))


def fit_file(file, *arguments, **settings):
    return fit_data(loaded(file).copy(), *arguments, **settings)


@pytest.mark.parametrize("row", ROWS, ids=name_of)
def test_default_settings_reach_the_reference(row):
    fit, trace = fit_file(row["file"], LinearProblem(row["loss"]))
    best, shape = float(row["objective"]), loaded(row["file"]).shape
    assert [shape.rows, shape.features, shape.nonzeros] == [
        int(row[key]) for key in ("rows", "features", "nonzeros")
    ]
    assert fit.reason.converged
    assert fit.progress.objective == pytest.approx(best, rel=1e-6)
    assert all(p.gap_bound is None or p.gap_bound >= p.objective / best - 1 - 1e-9 for p in trace)
    for file, expected in (
        (row["file"], row["train_accuracy"]),
        (row["test_file"], row["test_accuracy"]),
    ):
        if expected:
            data, (correct, rows) = loaded(file), map(int, expected.split("/"))
            found = scorer(data, fit.model.labels)(fit.model)
            assert found["correct"] == pytest.approx(correct, abs=max(1, 0.0005 * rows))


def suits(solver, row):
    """The direct methods factor a table with a line for each row, or for each column."""
    size = {"gram": "rows", "cholesky": "features"}.get(solver)
    return "imdb" not in row["file"] and (size is None or int(row[size]) <= 2000)


def test_gram_refuses_many_rows():
    with pytest.raises(ValueError, match="32,561 rows, too many for gram"):
        fit_file("libsvm/a9a.gz", solver="gram")


@pytest.mark.parametrize(
    ("row", "solver"),
    [
        pytest.param(row, solver, id=f"{name_of(row)}-{solver}")
        for row in ROWS
        for solver in SMOOTH_SOLVERS
        if suits(solver, row)
    ],
)
def test_every_solver_reaches_the_reference_or_says_that_it_did_not(row, solver):
    must_arrive = solver not in ("gd", "sgd") and any(name in row["file"] for name in WELL_SCALED)
    limit = 1500 if must_arrive else 8
    fit, _ = fit_file(
        row["file"], LinearProblem(row["loss"]), StopRules(max_iter=limit), solver=solver
    )
    gap = fit.progress.objective / float(row["objective"]) - 1
    assert gap >= -1e-9
    assert fit.progress.gap_bound is None or gap <= fit.progress.gap_bound + 1e-9
    assert not fit.reason.converged or gap <= 1e-6
    assert fit.reason.converged or not must_arrive


@pytest.mark.parametrize(("solver", "saving"), [("lbfgs", 1.5), ("ncg", 2.0)])
def test_pels_saves_iterations_on_imdb_as_the_thesis_found(solver, saving):
    def to_the_gap(**search):
        _, trace = fit_file("libsvm/imdb.gz", solver=solver, preconditioner="none", **search)
        return next(p for p in trace if p.objective <= IMDB_OPTIMUM * (1 + 1e-6))

    pels, wolfe = to_the_gap(), to_the_gap(line_search="wolfe", wolfe_curvature=0.9)
    assert pels.line_search_evaluations <= 1.2 * pels.iteration
    assert wolfe.iteration >= saving * pels.iteration
