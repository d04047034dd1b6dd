"""A network model is a fitted multilayer perceptron.

docs/reference/formats.md gives its file's layout.
"""

from __future__ import annotations

import os
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import h5py
import numpy as np

from hpcopt.io import hdf5
from hpcopt.io.labels import Label
from hpcopt.io.pieces import Pieces, write_pieces
from hpcopt.io.rows import Rows
from hpcopt.io.tables.encoding import Encoding
from hpcopt.io.tables.saving import encoding_arrays
from hpcopt.networks.problem import CLASSIFIES
from hpcopt.networks.series import ACTIVATIONS
from hpcopt.networks.tasks import Layers
from hpcopt.parallel.communicator import Communicator
from hpcopt.parallel.ranges import Lookup, Ranges
from hpcopt.parallel.shares import Share
from hpcopt.supervised.affine import AffineMap
from hpcopt.supervised.predictor import Predictor, read_predictor, write_predictor

Array = np.ndarray
NETWORK_MODEL = hdf5.Kind("network model", 2)
_ROWS_AT_ONCE = 1 << 12


@dataclass(frozen=True, eq=False)
class NetworkModel(Predictor):
    """A network model, which `load_model` returns, predicts as a linear model does."""

    loss: str
    ids: Array
    layers: Layers  # The first has a row for each of `ids`.
    activation: str
    labels: list[Label] | None
    index_base: int
    features: int
    settings: dict[str, Any] = field(default_factory=dict)
    encoding: Encoding | None = None
    ranges: Ranges | None = None
    is_softmax = True

    @property
    def outputs(self) -> int:
        return self.layers[-1][1].size

    @property
    def coefs_(self) -> list[Array]:
        """Return each layer's weights. The first has a row for each feature, used or not."""
        first, *others = (weights for weights, _ in self.layers)
        full = np.zeros((self.features, first.shape[1]))
        full[self.ids - self.index_base] = first
        return [full, *others]

    @property
    def intercepts_(self) -> list[Array]:
        """Return each layer's biases."""
        return [biases for _, biases in self.layers]

    def prepared_scores(self, block: Rows) -> Array:
        """Run the rows through the layers, a few thousand at a time to bound the memory."""
        parts = [np.empty((0, self.outputs))]
        for start in range(0, len(block), _ROWS_AT_ONCE):
            rows = block[start : start + _ROWS_AT_ONCE]
            z = self._first_layer(rows)
            for weights, biases in self.layers[1:]:
                z = ACTIVATIONS[self.activation].function(z) @ weights + biases
            parts.append(z)
        scores = np.concatenate(parts)
        return scores[:, 0] if self.outputs == 1 else scores

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as HDF5."""
        self.save_from(Communicator(), path)

    def save_from(self, comm: Communicator, path: str | os.PathLike[str]) -> None:
        """Write the one model that all these ranks have, be it whole or sharded."""

        def describe(file: h5py.File) -> None:
            write_predictor(file, self)
            file.attrs["activation"] = hdf5.checked_text(self.activation)
            file.attrs["layers"] = len(self.layers)
            for level, (weights, biases) in enumerate(self.layers):
                hdf5.put(file, f"biases_{level}", biases)
                if level:
                    hdf5.put(file, f"weights_{level}", weights)

        holders = self.ranges.comm if self.ranges else Communicator()
        own = {"ids": self.ids, "weights_0": self.layers[0][0]}
        arrays = {name: Pieces.of_rows(rows, holders) for name, rows in own.items()}
        write_pieces(path, NETWORK_MODEL, comm, describe, arrays | encoding_arrays(self.encoding))

    @staticmethod
    def load(path: str | os.PathLike[str], share: Share = Share()) -> NetworkModel:
        """Read a model that `save` wrote, or a share of a wide one, and refuse a damaged one."""
        with hdf5.reading(path, NETWORK_MODEL) as file:
            share = share.if_wide(int(file.attrs["features"]))
            activation = hdf5.text(file.attrs["activation"])
            if activation not in ACTIVATIONS:
                raise hdf5.Damaged("its activation is unknown.")
            layers = _read_layers(file, share)
            fields = read_predictor(file, layers[-1][1].size, CLASSIFIES, share)
        return NetworkModel(layers=layers, activation=activation, **fields)

    def whole(self) -> NetworkModel:
        """Return the model with all its features. It is collective if the model is sharded."""
        model = replace(self, encoding=self.encoding and self.encoding.whole())
        if not self.ranges:
            return model
        join, weights = self.ranges.comm.concatenate, self.layers[0][0]
        return model._with_inputs(
            join(self.ids), join(weights.ravel()).reshape(-1, weights.shape[1])
        )

    def for_features(self, ids: Array) -> NetworkModel:
        if not self.ranges:
            return self
        return self._with_inputs(ids, Lookup(self.ranges, ids).fetch(self.layers[0][0]))

    def _with_inputs(self, ids: Array, weights: Array) -> NetworkModel:
        (_, biases), *others = self.layers
        return replace(self, ids=ids, layers=[(weights, biases), *others], ranges=None)

    @cached_property
    def _first_layer(self) -> AffineMap:
        assert not self.ranges, "a shard cannot score rows"
        return AffineMap(self.ids, *self.layers[0])


def _read_layers(file: h5py.File, share: Share) -> Layers:
    """Read at least two layers, each of which must take the units of the one before."""
    layers: Layers = []
    inputs = hdf5.dataset(file, "ids", "iu", [None]).size
    for level in range(max(2, int(file.attrs["layers"]))):
        rows = slice(None) if level else share.run(inputs)
        weights = hdf5.finite(file, f"weights_{level}", [inputs, None], rows)
        biases = hdf5.finite(file, f"biases_{level}", [weights.shape[1]])
        layers.append((weights, biases))
        inputs = biases.size
    return layers
