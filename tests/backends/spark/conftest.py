import os
from unittest.mock import patch

import pytest
from support import require

from hpcopt.backends.spark import mllib
from hpcopt.backends.spark.session import missing


@pytest.fixture(autouse=True, scope="module")
def _needs_spark():
    require(not missing(), missing())


@pytest.fixture(scope="session")
def spark():
    """One local session serves all tests, since starting it is slow."""
    require(not missing(), missing())
    session = mllib.mllib_session(2)
    with patch.dict(os.environ):
        started = session.__enter__()
    yield started
    session.__exit__(None, None, None)
