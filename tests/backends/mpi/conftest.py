"""These tests run on every rank, under pytest-mpi. tests/parallel/test_ranks.py launches them."""

import pytest
from building import workers_of


@pytest.fixture
def world():
    from mpi4py import MPI

    return MPI.COMM_WORLD


@pytest.fixture
def workers(world):
    return workers_of(world, threads=2)


@pytest.fixture
def shared_file(world, tmp_path):
    """Has rank 0 write a file, and gives all ranks its path."""

    def write(data):
        if world.rank == 0:
            (tmp_path / "data").write_bytes(data)
        return world.bcast(tmp_path / "data")

    return write


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """The other ranks would wait for ever for one that has failed."""
    report = yield
    if report.failed:
        from mpi4py import MPI

        if MPI.COMM_WORLD.size > 1:
            with item.config.pluginmanager.getplugin(
                "capturemanager"
            ).global_and_fixture_disabled():
                print(report.longreprtext, flush=True)
            MPI.COMM_WORLD.Abort(1)
    return report
