import numpy as np
import pytest
from support import random_problem

from hpcopt.io.arrays import matrix_blocks
from hpcopt.io.rows import Rows
from hpcopt.io.store import shuffle


@pytest.mark.parametrize("dense", [False, True])
def test_many_runs_are_mixed_evenly_and_no_row_is_lost_or_torn(monkeypatch, dense):
    monkeypatch.setattr(shuffle, "RUN_ENTRIES", 3000)
    x = random_problem(2000, 10)[0]
    x = x.toarray() if dense else x
    blocks = [
        b
        for k in range(0, 2000, 100)
        for b in matrix_blocks(x[k : k + 100], np.arange(k, k + 100.0), 1)
    ]
    mixed = Rows.stack([*shuffle.shuffled(blocks, sum(b.work()[-1] for b in blocks), ".", seed=1)])
    order = mixed.labels.astype(int)
    assert sorted(order) == [*range(2000)]
    assert abs(order.reshape(8, -1).mean(axis=1) - 1000).max() < 150
    (expected,) = matrix_blocks(x[order], None, 1)
    for part in "offsets", "indices", "values":
        assert np.array_equal(getattr(mixed.sparse(), part), getattr(expected.sparse(), part))
