"""These are the back ends, by the names that `--backend` takes."""

from __future__ import annotations

from hpcopt.backends.interface import Backend
from hpcopt.backends.mpi.backend import MpiBackend
from hpcopt.backends.spark.backend import SparkBackend

BACKENDS: dict[str, type[Backend]] = {"mpi": MpiBackend, "spark": SparkBackend}
DEFAULT_BACKEND = MpiBackend.name
