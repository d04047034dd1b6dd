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
    """Return `function(communicator)` of every rank."""
    world = _World(size)

    def run(rank):
        with world.turn:  # One thread runs at a time, or they would fight over the interpreter.
            try:
                return function(Communicator(_Rank(world, rank)))
            except BaseException:
                world.barrier.abort()
                raise

    with ThreadPoolExecutor(size) as pool:
        futures = [pool.submit(run, rank) for rank in range(size)]
    errors = [future.exception() for future in futures]
    for error in errors:
        if error and not isinstance(error, threading.BrokenBarrierError):
            raise error
    return [future.result() for future in futures]


class _World:
    def __init__(self, size):
        self.size, self.given = size, [None] * size
        self.turn = threading.Lock()
        self.barrier = threading.Barrier(size, lambda: self.action(self.given), timeout=120)


class _Rank:
    def __init__(self, world, rank):
        self.world, self.rank, self.size = world, rank, world.size

    def meet(self, given, action):
        """Wait for all ranks. The last one to come runs `action` on what all have given."""
        world = self.world
        world.given[self.rank], world.action = given, action
        world.turn.release()
        try:
            world.barrier.wait()
        finally:
            world.turn.acquire()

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
