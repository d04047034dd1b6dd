"""A network's space lays out its vectors, with a wide first layer sharded by its inputs."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from hpcopt.backends.interface import Packed
from hpcopt.networks.tasks import Architecture, Layers
from hpcopt.parallel.ranges import Ranges
from hpcopt.parallel.space import Sharding, Space
from hpcopt.parallel.threads import Workers

Array = np.ndarray


class NetworkSpace(Space):
    """In this space, every rank holds the whole network."""

    holds_the_rest = True  # of the vector, beyond the first layer's weights

    def __init__(self, workers: Workers, network: Architecture, inputs: Array) -> None:
        """`inputs` are the features whose weights this rank holds, of the whole `network`."""
        self.network, self.inputs = network, inputs
        self.own_network = network.with_inputs(inputs.size)
        super().__init__(workers, np.arange(self.own_network.size, dtype=np.uint32))

    def layers(self, vector: Array) -> Layers:
        return self.own_network.layers(vector)

    def ordered_layers(self, vector: Array) -> tuple[Array, Layers]:
        """Return this rank's range of the features, and the layers with a row for each of them."""
        return self.inputs, self.layers(self.in_order(vector))

    def held(self, vector: Array) -> Array:
        """Return this rank's part of a vector, given one that has its `inputs` and all the rest."""
        return vector


class ShardedNetworkSpace(NetworkSpace):
    """In this space, each input's weights have an owner, and the root owns all the rest.

    The other ranks have zeros in the place of the rest, so that a vector still has all its layers.
    """

    is_whole = holds_all_it_touches = False

    def __init__(self, workers: Workers, network: Architecture, first: Space) -> None:
        """`first` is the space of the first layer's weights."""
        units = first.n_outputs
        super().__init__(workers, network, (first.ids[::units] // units).astype(np.uint32))
        self.first, self.width = first, network.size
        self.holds_the_rest = self.comm.is_root
        self._rest = network.size - first.width
        places = [np.arange(run.start, run.stop, dtype=np.uint64) for run in self.runs]
        self.ids = self.from_order(np.concatenate(places).astype(np.min_scalar_type(self.width)))

    @property
    def ranges(self) -> Ranges | None:
        return self.first.ranges

    @cached_property
    def runs(self) -> list[slice]:
        rest = [slice(self.first.width, self.width)] if self.holds_the_rest else []
        return [*self.first.runs, *rest]

    def ordered_layers(self, vector: Array) -> tuple[Array, Layers]:
        assert self.ranges
        first, rest = self._split(vector)
        joined = np.append(self.first.in_order(first), self.comm.of_root(rest.copy()))
        return self.ranges.ids, self.network.with_inputs(self.ranges.ids.size).layers(joined)

    def held(self, vector: Array) -> Array:
        self._split(vector)[1][:] *= self.holds_the_rest
        return vector

    def spread(self, vector: Array) -> Array:
        first, rest = self._split(vector)
        return np.append(self.first.spread(first), self.comm.of_root(rest.copy()))

    def collect(self, local: Array, scalars: Array) -> tuple[Array, Array]:
        first, rest = self._split(local)
        first, sums = self.first.collect(first, np.append(rest, scalars))
        vector = np.concatenate([first, sums[: self._rest]], dtype=local.dtype)
        return self.held(vector), sums[self._rest :]

    def in_order(self, vector: Array) -> Array:
        first, rest = self._split(vector)
        return np.append(self.first.in_order(first), rest[: self._rest * self.holds_the_rest])

    def from_order(self, runs: Array) -> Array:
        first, rest = np.split(runs, [runs.shape[-1] - self._rest * self.holds_the_rest], axis=-1)
        if not self.holds_the_rest:
            rest = np.zeros((*runs.shape[:-1], self._rest), runs.dtype)
        return np.concatenate([self.first.from_order(first), rest], axis=-1)

    def _split(self, vector: Array) -> list[Array]:
        return np.split(vector, [vector.size - self._rest])


def network_space(workers: Workers, network: Architecture, packed: Packed) -> NetworkSpace:
    """Return the space of a network on these rows, which is sharded if their columns are."""
    if packed.columns.routes is None:
        return NetworkSpace(workers, network, packed.columns.ids)
    return ShardedNetworkSpace(workers, network, packed.space(Sharding.OWNED, network.sizes[1]))
