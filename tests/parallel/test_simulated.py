import numpy as np
import pytest
from parallel.simulated import simulate

from hpcopt.backends.mpi.columns import plan_columns
from hpcopt.backends.mpi.spaces import ShardedSpace
from hpcopt.io.tables import merging
from hpcopt.io.words import kernels
from hpcopt.io.words.texts import Texts
from hpcopt.io.words.vocabulary import Vocabulary
from hpcopt.parallel.routes import Route
from hpcopt.parallel.threads import Threads, Workers

ENTRIES = 2500


def touched(rank):
    """The columns of a rank's rows: a few that all have, and a long tail of rare ones."""
    draws = np.random.default_rng(rank).random(ENTRIES)
    return np.unique((10 * 1e7**draws).astype(np.uint32))


@pytest.mark.parametrize("ranks", [1024, 4096])
def test_no_rank_gets_much_more_than_its_share_of_the_ranges(ranks):
    def share(comm):
        keys = np.sort(np.random.default_rng(comm.rank).lognormal(size=ENTRIES))
        return comm.by_range(keys).received.size

    shares = simulate(ranks, share)
    assert sum(shares) == ranks * ENTRIES
    assert max(shares) <= 1.3 * ENTRIES


def test_a_thousand_ranks_own_order_and_sum_the_columns_evenly(monkeypatch):
    monkeypatch.setattr("hpcopt.parallel.space.arithmetic", lambda: "the same")
    ids, counts = np.unique(np.concatenate([*map(touched, range(1024))]), return_counts=True)

    def count_the_ranks(comm):
        columns = plan_columns(touched(comm.rank), comm)
        space = ShardedSpace(Workers(comm, Threads()), columns, 1)
        sums, _ = space.collect(np.ones(columns.ids.size), np.empty(0))
        assert np.array_equal(space.spread(sums), counts[np.searchsorted(ids, columns.ids)])
        runs = space.in_order(sums)
        assert np.array_equal(space.from_order(runs), sums)
        return space.size, runs

    sizes, runs = zip(*simulate(1024, count_the_ranks), strict=True)
    assert np.array_equal(np.concatenate(runs), counts)
    assert max(*sizes, *map(len, runs)) <= 1.3 * ids.size / 1024


@pytest.mark.parametrize("needed", [3, 2000], ids=["from neighbours", "from all"])
def test_a_route_among_a_thousand_ranks_brings_the_needed_rows(needed):
    cuts = 10 * np.arange(1025)
    table = np.arange(2.0 * cuts[-1]).reshape(-1, 2)

    def fetch(comm):
        rows = np.unique(np.random.default_rng(comm.rank).integers(cuts[-1], size=needed))
        route = Route(comm, rows, cuts)
        fetched = route.fetch(table[cuts[comm.rank] : cuts[comm.rank + 1]])
        return route.to_owners.is_sparse, np.array_equal(fetched, table[rows])

    assert set(simulate(1024, fetch)) == {(needed == 3, True)}


@pytest.mark.parametrize("ranks", [1024, 4096])
def test_the_keepers_of_categories_get_equal_shares(ranks):
    texts = Texts.of(f"user {k}" for k in range(400 * ranks))
    keepers = np.empty(len(texts), np.int64)
    kernels.keepers(texts.data, texts.offsets, np.zeros(len(texts), np.int32), ranks, keepers)
    assert keepers.max() < ranks and np.bincount(keepers).max() <= 1.3 * 400


def test_a_thousand_ranks_number_categories_as_they_first_appear():
    def met_by(rank):
        return dict.fromkeys(
            (0, str(k)) for k in np.random.default_rng(rank).permutation(touched(rank)[::8])
        )

    def merge(comm):
        own = Vocabulary.of([*met_by(comm.rank)])
        numbers, is_first, total = merging._numbered(own, [len(own)], comm)
        run = merging._own_run(own.take(np.flatnonzero(is_first)), numbers[is_first], total, comm)
        return numbers, run.texts.tolist()

    expected = [*dict.fromkeys(text for rank in range(1024) for _, text in met_by(rank))]
    numbers, runs = zip(*simulate(1024, merge), strict=True)
    assert [text for run in runs for text in run] == expected
    assert max(map(len, runs)) <= 1 + len(expected) // 1024
    assert [expected[k] for k in numbers[-1]] == [text for _, text in met_by(1023)]
