"""Check this installation: alone, or under a launcher to check a whole job. Exits 1 on a problem.

hpcopt doctor
hpcopt doctor --compile
srun --mpi=pmi2 python -m hpcopt.doctor
"""

from __future__ import annotations

import argparse
import os
import socket
import subprocess
import sys
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from hpcopt.cli.options.parser import Parser
from hpcopt.cli.steps.compile_ahead import RUNS, compile_ahead
from hpcopt.errors import Failure, InputError
from hpcopt.kernels import jit
from hpcopt.matrices import packing_kernels
from hpcopt.parallel import launch
from hpcopt.parallel.mpirun import launcher_line
from hpcopt.parallel.network import allreduce_seconds
from hpcopt.parallel.threads import Workers, allowed_cores
from hpcopt.version import __version__

_MESSAGE_BYTES = 8 << 20
_SLOW_LATENCY, _SLOW_BANDWIDTH = 1e-3, 3e8
_NETWORK_CURE = (
    "Use the site's own MPI, which knows its fast interconnect (docs/guides/clusters.md). "
    "On a slow network --solver auto trades rounds for local work."
)


class Finding(NamedTuple):
    """A finding is one line of the report, with a cure if something could be better."""

    subject: str
    text: str
    cure: str = ""
    is_problem: bool = False

    def __str__(self) -> str:
        verdict = "problem" if self.is_problem else "note" if self.cure else "ok"
        cure = f"\n{'':9}{'cure':14}{self.cure}" if self.cure else ""
        return f"{verdict:9}{self.subject:14}{self.text}{cure}"


def add_options(parser: Parser) -> None:
    parser.add_argument(
        "--compile",
        nargs="*",
        choices=RUNS,
        metavar="KIND",
        help=f"compile the kernels now, for {', '.join(RUNS)} (default: all)",
    )


def run(options: argparse.Namespace, workers: Workers) -> None:
    with workers.comm.together():
        if options.compile is not None and workers.comm.is_root:
            compile_ahead(options.compile or RUNS)
    library = _library()
    findings = [Finding("hpcopt", f"{__version__}, on {sys.executable}"), library]
    findings += [*_hosts(workers), _cache(workers)]
    if workers.comm.size > 1:
        findings += _network(workers)
    elif not library.cure and not launch.launcher():
        findings += _trial_launch()
    if workers.comm.is_root:
        print(*findings, sep="\n", flush=True)
    if problems := [finding.subject for finding in findings if finding.is_problem]:
        raise Failure(f"found a problem with: {', '.join(problems)}")


def _library() -> Finding:
    if name := launch.library_name():
        return Finding("MPI library", name)
    return Finding("MPI library", "none found, so only one process can run", launch.INSTALL_MPI)


def _hosts(workers: Workers) -> Iterator[Finding]:
    """Report, for each host, whether its ranks' threads fit its cores."""
    by_host = defaultdict(list)
    own = socket.gethostname(), allowed_cores(), workers.threads.lanes
    for host, allowed, lanes in workers.comm.gather(own):
        by_host[host].append((allowed, lanes))
    for host, ranks in by_host.items():
        cores = len(set().union(*(allowed for allowed, _ in ranks)))
        threads = [lanes for _, lanes in ranks]
        text = f"{host}: {len(ranks)} rank(s) of {max(threads)} thread(s) on {cores} core(s)"
        if sum(threads) > cores:
            yield Finding("host", text, "They wait for each other. Start fewer, or get more cores.")
        elif cores < (os.cpu_count() or 1) / 2:
            cure = "To use more of its cores: mpirun --bind-to none, or srun --cpus-per-task."
            yield Finding("host", text, cure)
        else:
            yield Finding("host", text)


def _cache(workers: Workers) -> Finding:
    folders = workers.comm.gather(jit.cache_folder(packing_kernels.mark))
    if all(folders):
        return Finding("kernel cache", ", ".join(sorted(set(map(str, folders)))))
    text = f"no folder is writable on {folders.count(None)} rank(s), so every run compiles afresh"
    cure = "Set NUMBA_CACHE_DIR to a folder that all nodes can write."
    return Finding("kernel cache", text, cure, is_problem=True)


def _network(workers: Workers) -> Iterator[Finding]:
    comm, started = workers.comm, launch.launcher()
    yield Finding("launcher", f"{started.name if started else 'unknown'}: it matches the library")
    latency = allreduce_seconds(comm, 8, 30)
    bandwidth = _MESSAGE_BYTES / allreduce_seconds(comm, _MESSAGE_BYTES, 3)
    text = f"{1e6 * latency:.1f} microseconds for an Allreduce of 8 bytes on {comm.size} ranks"
    yield Finding("latency", text, _NETWORK_CURE if latency > _SLOW_LATENCY else "")
    text = f"{bandwidth / 1e6:,.0f} MB/s for an Allreduce of 8 MiB"
    yield Finding("bandwidth", text, _NETWORK_CURE if bandwidth < _SLOW_BANDWIDTH else "")


def _trial_launch() -> Iterator[Finding]:
    """Start two ranks, since only that shows whether the launcher and the library match."""
    cure = "Put the mpirun of that library first on the PATH, or name it in HPCOPT_MPIRUN."
    try:
        line = [*launcher_line(2), sys.executable, "-m", "hpcopt.doctor"]
        trial = subprocess.run(
            line, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=60
        )
    except (InputError, subprocess.TimeoutExpired) as error:
        yield Finding("launcher", str(error), cure, is_problem=True)
        return
    measured = {text[9:23].strip(): text[23:] for text in trial.stdout.splitlines()}
    if "latency" not in measured:
        said = [text for text in trial.stderr.splitlines() if any(map(str.isalpha, text))]
        cause = next((text for text in said if text.startswith("hpcopt")), "".join(said[:1]))
        yield Finding(
            "launcher", f"{line[0]} could not start 2 ranks: {cause}", cure, is_problem=True
        )
        return
    yield Finding("launcher", f"{line[0]}: it matches the library")
    yield from (Finding(subject, measured[subject]) for subject in ("latency", "bandwidth"))
