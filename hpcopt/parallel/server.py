"""A parameter server with bounded staleness. Rank 0 serves between its own turns."""

from __future__ import annotations

import time
from collections.abc import Callable

import numpy as np

from hpcopt.parallel.communicator import Communicator

Array = np.ndarray

_TAG = 1


def run_stale_synchronous(
    comm: Communicator, w: Array, turns: int, staleness: int, move: Callable[[Array, int], Array]
) -> Array:
    """Every rank adds `move(w, turn)` to the server's weights `turns` times. All get the result.

    The weights that a rank sees in turn t hold every rank's moves from before turn t - staleness.
    """
    w, counters, computing = w.copy(), comm.counters, 0.0

    def timed_move(turn: int) -> Array:
        nonlocal computing
        start = time.perf_counter()
        change = move(w, turn)
        computing += time.perf_counter() - start
        return change

    start = time.perf_counter()
    if comm.is_root:
        _serve(comm, w, turns, staleness, timed_move)
    else:
        for turn in range(turns):
            comm.mpi.Send(timed_move(turn), 0, _TAG)
            comm.mpi.Recv(w, 0, _TAG)
    counters.rounds += turns
    counters.reductions += turns
    counters.broadcasts += turns
    counters.bytes += turns * w.nbytes * (comm.size - 1 if comm.is_root else 1)
    counters.seconds += time.perf_counter() - start - computing
    return w


def _serve(
    comm: Communicator, w: Array, turns: int, staleness: int, move: Callable[[int], Array]
) -> None:
    done, waiting, change = [0] * comm.size, set(), np.empty_like(w)

    def may_go_on(rank: int) -> bool:
        return min(done) >= (turns if done[rank] == turns else done[rank] - staleness)

    while min(done) < turns:
        for rank in range(1, comm.size):
            if comm.mpi.Iprobe(rank, _TAG):
                comm.mpi.Recv(change, rank, _TAG)
                w += change
                done[rank] += 1
                waiting.add(rank)
        if done[0] < turns and may_go_on(0) and not any(map(may_go_on, waiting)):
            w += move(done[0])
            done[0] += 1
        for rank in [*filter(may_go_on, waiting)]:
            comm.mpi.Send(w, rank, _TAG)
            waiting.remove(rank)
        time.sleep(0)  # Give way, where ranks outnumber cores.
