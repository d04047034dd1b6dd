import numpy as np
import pytest
from building import workers_of
from factoring import PROBLEMS, fit_ratings, ratings_of, sample_ratings

from hpcopt.factors.incremental.subsets import Subsets
from hpcopt.factors.objective import FactorObjective, Solves
from hpcopt.optimize.checkpoints.checkpointer import Checkpointer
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
