import pytest
from support import require

from hpcopt.backends.spark.session import missing


@pytest.fixture(autouse=True, scope="module")
def _needs_spark():
    require(not missing(), missing())
