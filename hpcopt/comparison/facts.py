"""These facts let a reader judge a comparison: its data, problem, machine and versions."""

from __future__ import annotations

import platform
import re
import shlex
from collections.abc import Iterator, Sequence
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

from hpcopt.version import __version__
from hpcopt.wording import counted

_LIBRARIES = "numpy", "numba", "mpi4py"
_PEERS_PACKAGES = {
    "scikit-learn": ["scikit-learn"],
    "liblinear": ["liblinear-multicore", "liblinear-official"],
    "mllib": ["pyspark"],
}


def facts_of(
    summary: dict[str, Any], flags: Sequence[str], cores: int, peers: Sequence[str]
) -> dict[str, str]:
    """Describe a race, given the summary of one fit and the options that set the problem."""
    if "ratings" in summary:
        shape = "{ratings:,} ratings by {users:,} users of {items:,} items"
    else:
        shape = "{rows:,} rows, {features:,} features and {nonzeros:,} entries that are not zero"
    command = "factorize" if "ratings" in summary else "train"
    defaults = []
    if command == "train" and not any(flag.startswith("--loss") for flag in flags):
        defaults.append(f"--loss={summary.get('loss', 'logistic')}")
    if command == "train" and not any(flag.startswith(("-c", "--lambda")) for flag in flags):
        defaults.append("-c=1")
    packages = [*_LIBRARIES, *(name for peer in peers for name in _PEERS_PACKAGES.get(peer, []))]
    versions = [f"hpcopt {__version__}", f"Python {platform.python_version()}"]
    return {
        "Data": shape.format(**summary),
        "Problem": f"that of hpcopt {command} {shlex.join([*defaults, *flags])}",
        "Machine": f"{counted(cores, 'core')} of {_processor()}, {platform.system()}",
        "Versions": ", ".join([*versions, *_versions(packages)]),
    }


def _processor() -> str:
    with suppress(OSError):
        if found := re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()):
            return found[1]
    return platform.machine()


def _versions(packages: Sequence[str]) -> Iterator[str]:
    for name in packages:
        with suppress(metadata.PackageNotFoundError):
            yield f"{name} {metadata.version(name)}"
