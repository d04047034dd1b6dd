"""This is a parameter server with bounded staleness. Rank 0 serves between its own steps."""

from __future__ import annotations

import time
from collections.abc import Callable

import numpy as np

from hpcopt.parallel.communicator import Communicator

Array = np.ndarray


def run_stale_synchronous(
    comm: Communicator, w: Array, rounds: int, staleness: int, move: Callable[[Array, int], Array]
) -> Array:
    """Return the server's weights after every rank has added `move(w, t)` in each round t.

    The weights that a rank sees in round t hold every rank's moves from before round t - staleness.
    """
    w = w.copy()
    counters = comm.counters
    computing = 0.0

    def timed_move(number: int) -> Array:
        nonlocal computing
        start = time.perf_counter()
        change = move(w, number)
        computing += time.perf_counter() - start
        return change

    start = time.perf_counter()
    if comm.is_root:
        _serve(comm, w, rounds, staleness, timed_move)
    else:
        for number in range(rounds):
            comm.send(timed_move(number), 0)
            comm.receive(w, 0)
    counters.rounds += rounds
    counters.reductions += rounds
    counters.broadcasts += rounds
    counters.bytes += rounds * w.nbytes * (comm.size - 1 if comm.is_root else 1)
    counters.seconds += time.perf_counter() - start - computing
    return w


def _serve(
    comm: Communicator, w: Array, rounds: int, staleness: int, move: Callable[[int], Array]
) -> None:
    """Add the ranks' moves to `w`, and answer each rank once the slowest is near enough."""
    done = [0] * comm.size  # rounds, by rank
    waiting: set[int] = set()  # the ranks that have sent a move and have no answer yet
    change = np.empty_like(w)

    def may_go_on(rank: int) -> bool:
        return min(done) >= (rounds if done[rank] == rounds else done[rank] - staleness)

    while min(done) < rounds:
        for rank in range(1, comm.size):
            if comm.has_message(rank):
                comm.receive(change, rank)
                w += change
                done[rank] += 1
                waiting.add(rank)
        if done[0] < rounds and may_go_on(0) and not any(map(may_go_on, waiting)):
            w += move(done[0])
            done[0] += 1
        for rank in list(filter(may_go_on, waiting)):
            comm.send(w, rank)
            waiting.remove(rank)
        time.sleep(0)  # Give way, where ranks outnumber cores.
