"""Thousands of ranks as threads of one process, for the code that deals, samples and routes.

This stands in for mpi4py only where no machine could start that many real ranks.
"""

import threading
from collections import defaultdict, deque
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from mpi4py import MPI

from hpcopt.parallel.communicator import Communicator


def simulate(size, function):
    """Return `function(communicator)` of every rank.

    The ranks run one at a time, each as far as its next collective, and then wake the next.
    """
    world = _World(size)

    def run(rank):
        own = _Rank(world, rank)
        own.wait_for_turn()
        try:
            return function(Communicator(own))
        except Exception as error:
            world.failure = world.failure or error
        finally:
            own.wake_next()

    with ThreadPoolExecutor(size) as pool:
        futures = [pool.submit(run, rank) for rank in range(size)]
        world.turns[0].release()
    if world.failure:
        raise world.failure
    return [future.result() for future in futures]


class _World:
    def __init__(self, size):
        self.size, self.given, self.failure = size, [None] * size, None
        self.turns = [threading.Semaphore(0) for _ in range(size)]


class _Rank:
    def __init__(self, world, rank):
        self.world, self.rank, self.size = world, rank, world.size

    def wait_for_turn(self):
        assert self.world.turns[self.rank].acquire(timeout=120), "the ranks are out of step"

    def wake_next(self):
        self.world.turns[(self.rank + 1) % self.size].release()

    def meet(self, given, action):
        """Wait for all ranks. The last one runs `action` on what all have given."""
        world = self.world
        assert not world.failure
        world.given[self.rank] = given
        if self.rank == self.size - 1:
            action(world.given)
        self.wake_next()
        self.wait_for_turn()
        assert not world.failure

    def Allreduce(self, _, array, operation):  # noqa: N802
        combine = np.add if operation == MPI.SUM else np.maximum
        self.meet(array, lambda arrays: _fill(arrays, combine.reduce(arrays)))

    def Bcast(self, array, root=0):  # noqa: N802
        self.meet(array, lambda arrays: _fill(arrays, arrays[root]))

    def Alltoall(self, outgoing, incoming):  # noqa: N802
        def transpose(pairs):
            table = np.array([sent for sent, _ in pairs])
            for rank, (_, received) in enumerate(pairs):
                received[:] = table[:, rank]

        self.meet((outgoing, incoming), transpose)

    def Alltoallv(self, outgoing, incoming):  # noqa: N802
        def deliver(pairs):
            buffers = [buffer for (buffer, _), _ in pairs]
            bases = np.cumsum([0, *map(len, buffers[:-1])])
            counts, starts = (np.array([runs[k] for (_, runs), _ in pairs]) for k in (0, 1))
            everything = np.concatenate(buffers)
            for rank, (_, (buffer, (expected, places))) in enumerate(pairs):
                assert np.array_equal(counts[:, rank], expected)
                sources = _spans(bases + starts[:, rank], expected)
                buffer[_spans(places, expected)] = everything[sources]

        self.meet((outgoing, incoming), deliver)

    def Isend(self, array, peer):  # noqa: N802
        return _Request(self, (self.rank, peer), array, is_send=True)

    def Irecv(self, array, peer, tag):  # noqa: N802
        return _Request(self, (peer, self.rank), array, is_send=False)


class _Request:
    """Every rank of these tests has a message in every exchange, so waiting can be collective."""

    def __init__(self, rank, route, array, is_send):
        self.rank, self.route, self.array, self.is_send = rank, route, array, is_send

    def Waitall(self, requests):  # noqa: N802
        def deliver(by_rank):
            posted = [request for theirs in by_rank for request in theirs]
            mail = defaultdict(deque)
            for request in sorted(posted, key=lambda request: not request.is_send):
                if request.is_send:
                    mail[request.route].append(request.array)
                else:
                    request.array[:] = mail[request.route].popleft()
            assert not any(mail.values())

        self.rank.meet(requests, deliver)


def _fill(arrays, values):
    for array in arrays:
        array[...] = values


def _spans(starts, counts):
    return np.repeat(starts - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())
