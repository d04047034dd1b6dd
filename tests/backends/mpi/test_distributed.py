import gzip
import re
import time

import numpy as np
import pandas as pd
import pytest
from building import SMOOTH_SOLVERS, fit_arrays, fit_data, objective_of, read
from sklearn import metrics
from support import REFERENCE, needs_reference, optimum, random_problem, table, value_and_gradient

import hpcopt
from hpcopt.backends.mpi.backend import MpiBackend
from hpcopt.backends.mpi.spaces import ShardedSpace
from hpcopt.backends.row_values import RowValues
from hpcopt.errors import InputError
from hpcopt.io.text import chunks
from hpcopt.linear.problem import LinearProblem
from hpcopt.optimize.checkpoints.checkpointer import Checkpointer
from hpcopt.optimize.stopping import StopRules
from hpcopt.parallel import communicator
from hpcopt.parallel.server import Move, Servers, run_stale_synchronous
from hpcopt.supervised.metrics import Scored, ranking_areas

pytestmark = pytest.mark.mpi(min_size=2)


@pytest.fixture
def sharded(monkeypatch):
    monkeypatch.setattr("hpcopt.parallel.shares.NARROW", 10)


def test_long_messages_travel_in_pieces(workers, monkeypatch):
    monkeypatch.setattr(communicator, "MESSAGE_LIMIT", 7)
    comm = workers.comm
    assert np.array_equal(comm.sum(np.arange(50.0)), comm.size * np.arange(50.0))
    expected = np.concatenate([np.arange(20 * rank) for rank in range(comm.size)])
    assert np.array_equal(comm.concatenate(np.arange(20 * comm.rank)), expected)


def test_sharded_vectors_give_the_same_derivatives_and_only_shared_columns_travel(workers, sharded):
    x, y = random_problem(60, 3000, 0.002)
    objective, used = objective_of(x, y, workers=workers)
    space, w = objective.space, np.random.default_rng(0).standard_normal(used.size)
    assert isinstance(space, ShardedSpace)
    value, gradient = value_and_gradient(x[:, used], y, w)
    part, before = space.part(w), workers.comm.counters.bytes
    point = objective.at(part)
    assert workers.comm.counters.bytes - before < 0.25 * w.nbytes
    assert point.value == pytest.approx(value)
    np.testing.assert_allclose(space.whole(point.gradient), gradient, atol=1e-12)


@pytest.mark.parametrize("solver", [name for name in SMOOTH_SOLVERS if name != "sgd"])
def test_every_solver_reaches_the_optimum_on_sharded_vectors(workers, sharded, solver):
    x, y = random_problem(60, 500, 0.01)
    fit, _ = fit_arrays(x, y, workers=workers, solver=solver)
    assert value_and_gradient(x, y, fit.model.coef_[0])[0] == pytest.approx(optimum(x, y), rel=1e-6)


@pytest.mark.parametrize("compress", [bytes, gzip.compress])
@pytest.mark.parametrize("seed", range(4))
def test_every_line_is_read_once_and_counted(workers, shared_file, monkeypatch, compress, seed):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(chunks, "_CHUNK_BYTES", int(rng.integers(20, 300)))
    rows = [
        (n, {k: n + 0.5 for k in range(1, rng.integers(1, 30))}) for n in range(rng.integers(1, 60))
    ]
    text = "".join(f"{n} {' '.join(f'{k}:{v}' for k, v in row.items())}\n\n" for n, row in rows)
    assert read(shared_file(compress(text.rstrip().encode())), workers) == rows
    with pytest.raises(InputError, match=f"line {2 * len(rows) + 1}: "):
        read(shared_file(compress(f"{text}1 bad\n{text}1 worse".encode())), workers)


def test_ranking_areas_are_exact_with_ties_across_ranks(workers):
    rng = np.random.default_rng(0)
    scores = rng.integers(-9, 9, 500).astype(float)
    positive = rng.random(500) < 1 / (1 + np.exp(-scores / 4))
    mine = slice(workers.comm.rank, None, workers.comm.size)
    scored = RowValues([Scored(scores[mine], positive[mine])], workers.comm)
    assert ranking_areas(scored, positive.sum(), (~positive).sum()) == pytest.approx(
        {
            "auroc": metrics.roc_auc_score(positive, scores),
            "auprc": metrics.average_precision_score(positive, scores),
        }
    )


def test_minimize_sums_the_ranks_functions(world):
    found = hpcopt.minimize(
        lambda w: (np.sum((w - world.rank) ** 2), 2 * (w - world.rank)), [9.0], comm=world
    )
    assert found.x == pytest.approx((world.size - 1) / 2)


def test_minimize_raises_on_all_ranks_if_one_function_does(world):
    with pytest.raises(ZeroDivisionError if world.rank == 1 else RuntimeError):
        hpcopt.minimize(lambda w: (1 / (world.rank - 1), w), [1.0], comm=world)


@pytest.mark.parametrize("save", ["to_csv", "to_parquet"])
@pytest.mark.parametrize("seed", range(3))
def test_random_tables_read_as_pandas_holds_them(workers, shared_file, monkeypatch, save, seed):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(chunks, "_CHUNK_BYTES", int(rng.integers(20, 300)))
    rows = rng.integers(2, 200)
    words = rng.choice(["a", "b,c", 'd"\ne', *(f"w{k}" for k in range(30))], rows)
    frame = pd.DataFrame(
        {"x": rng.standard_normal(rows), "word": words, "y": rng.integers(2, size=rows)}
    )
    saved = getattr(frame, save)(index=False)
    codes, _ = pd.factorize(words)
    expected = [
        (y, {1: x, 2 + code: 1}) for x, y, code in zip(frame["x"], frame["y"], codes, strict=True)
    ]
    assert (
        read(shared_file(saved if isinstance(saved, bytes) else saved.encode()), workers)
        == expected
    )


@pytest.mark.parametrize("solver", SMOOTH_SOLVERS)
def test_sharded_state_resumes_bit_for_bit(workers, sharded, solver, world, tmp_path):
    x, y = random_problem(90, 500, 0.02)
    path = str(world.bcast(tmp_path / "checkpoint"))

    def weights(max_iter, checkpoint=None):
        rules = StopRules(gap=0.0, max_iter=max_iter)
        fit, _ = fit_arrays(
            x, y, LinearProblem(c=50), rules, workers=workers, solver=solver, checkpoint=checkpoint
        )
        return fit.model.weights

    weights(2, Checkpointer(path, 600, workers.comm))
    assert np.array_equal(weights(4, Checkpointer(path, 600, workers.comm)), weights(4))


@pytest.mark.parametrize("staleness", [0, 2])
def test_the_parameter_server_applies_every_move_and_bounds_the_staleness(workers, staleness):
    comm, lags = workers.comm, []

    def move(counts, turn):
        time.sleep(0.01 * (comm.rank == 1))
        lags.append(turn - counts.min())
        return Move(np.eye(comm.size)[comm.rank])

    final = run_stale_synchronous(
        comm, Servers.of_root(comm), np.zeros(comm.size), 8, staleness, move
    )
    assert final.tolist() == [8] * comm.size
    assert max(comm.gather(max(lags))) <= staleness


@needs_reference
@pytest.mark.parametrize("solver", ["fadl", "tera", "admm", "cocoa", "dane"])
@pytest.mark.parametrize(
    "row",
    [r for r in table(REFERENCE / "references.tsv") if re.search("heart|rcv1", r["file"])],
    ids=lambda r: r["file"] + r["loss"],
)
def test_the_local_methods_reach_the_references(workers, solver, row):
    data = MpiBackend(workers).load(str(REFERENCE / row["file"]))
    fit, _ = fit_data(data, LinearProblem(row["loss"]), solver=solver)
    assert fit.reason.converged
    assert fit.progress.objective == pytest.approx(float(row["objective"]), rel=1e-6)


@pytest.mark.parametrize("narrow", [100, 4], ids=["whole", "sharded"])
@pytest.mark.parametrize("solver", SMOOTH_SOLVERS)
def test_every_solver_ends_with_one_model_on_mixed_processors(workers, solver, narrow, monkeypatch):
    monkeypatch.setattr("hpcopt.parallel.space.arithmetic", lambda: str(workers.comm.rank))
    monkeypatch.setattr("hpcopt.parallel.shares.NARROW", narrow)
    x, y = random_problem(60, 30, 0.05)
    w = fit_arrays(x, y, workers=workers, solver=solver)[0].model.coef_[0]
    assert len({own.tobytes() for own in workers.comm.gather(w)}) == 1
    rel = 0.1 if solver == "sgd" else 1e-6
    assert value_and_gradient(x, y, w)[0] == pytest.approx(optimum(x, y), rel=rel)
