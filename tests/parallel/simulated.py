"""Thousands of ranks as coroutines of one process, for the code that deals, samples and routes.

This stands in for mpi4py only where no machine could start that many real ranks.
"""

from collections import defaultdict, deque

import numpy as np
from greenlet import getcurrent, greenlet
from mpi4py import MPI

from hpcopt.parallel.communicator import Communicator


def simulate(size, function):
    """Return `function(communicator)` of every rank.

    The ranks run in turn, each as far as its next collective, which is then carried out for all.
    """
    ranks = [greenlet(function) for _ in range(size)]
    results = [rank.switch(Communicator(_Rank(k, size))) for k, rank in enumerate(ranks)]
    while not any(rank.dead for rank in ranks):
        given, actions = zip(*results, strict=True)
        assert len({action.__code__ for action in actions}) == 1, "the ranks are out of step"
        actions[0](given)
        results = [rank.switch() for rank in ranks]
    assert all(rank.dead for rank in ranks), "some ranks wait for others that have ended"
    return results


class _Rank:
    def __init__(self, rank, size):
        self.rank, self.size = rank, size

    def meet(self, given, action):
        """Wait until `action` has run on what all ranks have given."""
        getcurrent().parent.switch((given, action))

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
