import numpy as np
import pytest
from building import workers_of
from factoring import PROBLEMS, fit_ratings, ratings_of, sample_ratings

from hpcopt import model_files
from hpcopt.backends.mpi.ratings import MpiRatings
from hpcopt.factors.fit import fit_factors
from hpcopt.factors.incremental.subsets import Subsets
from hpcopt.factors.metrics import held_out_metrics
from hpcopt.factors.objective import FactorObjective, Solves
from hpcopt.io.ratings.pairs import CodedIds, Pairs
from hpcopt.optimize.checkpoints.checkpointer import Checkpointer
from hpcopt.optimize.options import SolverOptions
from hpcopt.optimize.solve import SolveContext
from hpcopt.optimize.stopping import StopRules

pytestmark = pytest.mark.mpi(min_size=2)
TABLE = sample_ratings()


@pytest.mark.parametrize("name", PROBLEMS)
def test_ranks_find_the_model_that_one_process_does(workers, name):
    given = TABLE, PROBLEMS[name], StopRules(max_iter=5)
    shared, alone = (
        fit_ratings(*given, workers=t, solver="als-ncg").model for t in (workers, workers_of())
    )
    np.testing.assert_allclose(np.vstack(shared.tables), np.vstack(alone.tables), atol=1e-9)


def test_a_factor_travels_only_to_the_ranks_that_need_it(workers):
    own_items = np.where(np.kron(np.eye(workers.comm.size), np.ones((5, 5))) > 0, 3.0, np.nan)
    objective = FactorObjective(ratings_of(own_items, workers), PROBLEMS["plain"])
    point = objective.at(objective.first_vector(0))
    before = workers.comm.counters.bytes
    point.alternate(Solves())
    assert workers.comm.counters.bytes == before


def test_strata_b_sums_the_whole_gradient_and_resumes_across_ranks(workers, world, tmp_path):
    objective = FactorObjective(ratings_of(TABLE, workers), PROBLEMS["biases"])
    subsets, w = Subsets(objective, "strata-b", 2, 0), objective.first_vector(0)
    total = sum(subsets.gradient(k, w) for k in range(subsets.count))
    np.testing.assert_allclose(total, objective.at(w).gradient, atol=1e-10)
    path = str(world.bcast(tmp_path / "saved"))
    _, resumed, whole = (
        fit_ratings(
            TABLE,
            PROBLEMS["biases"],
            StopRules(max_iter=stop),
            name and Checkpointer(name, 600, workers.comm),
            workers=workers,
            solver="hamsi",
        )
        for stop, name in ((3, path), (6, path), (6, None))
    )
    assert resumed.progress.objective == whole.progress.objective


@pytest.mark.parametrize("spelling", ["{}", "u{}", "{}" * 400], ids=["numbers", "words", "ragged"])
@pytest.mark.parametrize("name", ["biases", "implicit"])
def test_a_sharded_model_is_saved_judged_and_started_from(
    workers, world, tmp_path, monkeypatch, name, spelling
):
    monkeypatch.setattr("hpcopt.parallel.shares.NARROW", 0)
    problem, comm = PROBLEMS[name], workers.comm
    users, items = np.nonzero(~np.isnan(TABLE))
    texts = np.array([spelling.format(*[user] * 400) if user == 3 else str(user) for user in users])
    pairs = Pairs(CodedIds.of(texts), CodedIds.of(items), TABLE[users, items])
    is_held = (np.arange(users.size) % 5 == 0) | (users == 1)  # That user will be unknown.

    def fit(workers, max_iter=3, init=None):
        mine = np.arange(users.size) % workers.comm.size == workers.comm.rank
        ratings = MpiRatings("r", [pairs.take(mine & ~is_held)], workers, problem.is_implicit)
        given = SolverOptions("als"), StopRules(max_iter=max_iter), SolveContext(init=init)
        fit = fit_factors(ratings, problem, *given, may_shard=True, keep_seen=True)
        return fit, held_out_metrics(fit.model, [pairs.take(mine & is_held)], ratings, True, True)

    (alone, expected), (shared, found) = fit(workers_of()), fit(workers)
    assert len(shared.model.ids[0]) < len(alone.model.ids[0])
    assert found == pytest.approx(expected) and found["unknown"] > 0
    path = str(world.bcast(tmp_path / "model.h5"))
    model_files.save_from_ranks(shared.model, path, comm)
    saved = model_files.load_model(path)
    assert [ids.texts for ids in saved.ids] == [ids.texts for ids in alone.model.ids]
    np.testing.assert_allclose(np.vstack(saved.tables), np.vstack(alone.model.tables), atol=1e-9)
    assert np.array_equal(saved.seen.pairs(), alone.model.seen.pairs())

    shard = model_files.load_on_ranks(path, comm)
    assert len(shard.ids[0]) < len(saved.ids[0])
    np.testing.assert_allclose(
        shard.for_pairs([pairs]).scores(*pairs[:2]), saved.scores(*pairs[:2])
    )
    again, _ = fit(workers, 0, shard)
    assert again.progress.objective == pytest.approx(shared.progress.objective)
