"""This is a parameter server with bounded staleness, which the ranks run between their own steps.

A server adds up the moves of the weights that it holds. It sends those out whenever the slowest
rank has ended another round, so a rank waits only if it is too far ahead (Dai et al. 2015).
"""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hpcopt.parallel.communicator import Communicator

Array = np.ndarray
_MOVE, _WEIGHTS = range(2)  # the channels of the two kinds of message


class Servers(NamedTuple):
    """This says which rank serves each entry of this rank's vector."""

    parts: dict[int, slice]  # of the vector, by their servers
    lent: dict[int, Any]  # If this rank is a server: the places in its part that each rank has.

    @staticmethod
    def of_root(comm: Communicator) -> Servers:
        """Return the arrangement in which the root serves whole vectors."""
        return Servers(
            {0: slice(None)}, dict.fromkeys(range(comm.size * comm.is_root), slice(None))
        )


class Move(NamedTuple):
    """A move adds a vector to a rank's weights, and a multiple of all weights to themselves."""

    added: Array
    factor: float = 0.0


def run_stale_synchronous(
    comm: Communicator,
    servers: Servers,
    w: Array,
    rounds: int,
    staleness: int,
    move: Callable[[Array, int], Move],
) -> Array:
    """Return the weights after every one of several ranks has made `move(w, t)` in each round t.

    The weights that a rank sees in round t hold every rank's moves from before round t - staleness.
    """
    rank = _Rank(comm, servers, w.copy())
    for number in range(rounds):
        rank.wait_for(number - staleness)
        added, factor = move(rank.w, number)
        for server, part in servers.parts.items():
            rank.post(np.append(added[part], factor), server, _MOVE)
    rank.wait_for(rounds)
    for request in rank.requests:
        request.Wait()
    comm.counters.rounds += rounds
    comm.counters.reductions += rounds
    comm.counters.broadcasts += rounds
    return rank.w


class _Rank:
    """This is one rank's copy of the weights, with the part that it serves."""

    def __init__(self, comm: Communicator, servers: Servers, w: Array) -> None:
        self.comm, self.servers, self.w = comm, servers, w
        self.clocks = dict.fromkeys(servers.parts, 0)  # the rounds that each part of `w` holds
        self.done = dict.fromkeys(servers.lent, 0)  # the rounds whose moves have come, by rank
        self.published = w[servers.parts.get(comm.rank, slice(0))].copy()
        self.served = self.published.copy()
        self.requests: list[Any] = []

    def wait_for(self, rounds: int) -> None:
        """Serve and take in what has arrived, until all of `w` holds so many rounds."""
        start = time.perf_counter()
        while True:
            self._serve()
            for server, part in self.servers.parts.items():
                while self.comm.has_post(server, _WEIGHTS):
                    self.comm.take_post(self.w[part], server, _WEIGHTS)
                    self.clocks[server] += 1
            if min(self.clocks.values()) >= rounds:
                break
            time.sleep(0)  # Give way, where ranks outnumber cores.
        self.requests = [request for request in self.requests if not request.Test()]
        self.comm.counters.seconds += time.perf_counter() - start

    def post(self, array: Array, peer: int, channel: int) -> None:
        self.requests += self.comm.post(array, peer, channel)
        self.comm.counters.bytes += array.nbytes * (peer != self.comm.rank)

    def _serve(self) -> None:
        for rank, places in self.servers.lent.items():
            while self.comm.has_post(rank, _MOVE):
                message = np.empty(self.served[places].size + 1)
                self.comm.take_post(message, rank, _MOVE)
                self.served[places] += message[:-1]
                self.served += message[-1] * self.published
                before, self.done[rank] = min(self.done.values()), self.done[rank] + 1
                if min(self.done.values()) > before:
                    self._publish()

    def _publish(self) -> None:
        self.published = self.served.copy()
        for rank, places in self.servers.lent.items():
            self.post(self.published[places], rank, _WEIGHTS)
