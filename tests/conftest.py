import os

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
# A JVM that lives for seconds spends most of them in its optimising compiler.
os.environ.setdefault("JAVA_TOOL_OPTIONS", "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC")


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


# These cover each layer and each family in a few minutes, from an empty cache of kernels.
QUICK = (
    "tests/docs/test_reference.py",
    "tests/estimators/test_linear_estimators.py",
    "tests/estimators/test_tables.py",
    "tests/factors/",
    "tests/io/test_derived.py",
    "tests/io/test_output.py",
    "tests/io/test_store.py",
    "tests/linear/test_every_loss.py",
    "tests/linear/test_model.py",
    "tests/linear/test_objective.py",
    "tests/matrices/",
    "tests/networks/",
    "tests/optimize/test_minimize.py",
    "tests/parallel/test_launch.py",
    "tests/parallel/test_ranks.py::test_any_number_of_ranks",
    "tests/parallel/test_threads.py",
    "tests/released/",
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.nodeid.startswith(QUICK):
            item.add_marker("quick")
