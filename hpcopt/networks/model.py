"""A network model is a fitted multilayer perceptron.

docs/reference/formats.md gives its file's layout.
"""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import h5py
import numpy as np

from hpcopt.io import hdf5
from hpcopt.io.labels import Label
from hpcopt.io.rows import Rows
from hpcopt.io.tables.encoding import Encoding
from hpcopt.networks.problem import CLASSIFIES
from hpcopt.networks.series import ACTIVATIONS
from hpcopt.networks.tasks import Layers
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
        with hdf5.writing(path, NETWORK_MODEL) as file:
            write_predictor(file, self)
            hdf5.put(file, "ids", self.ids)
            file.attrs["activation"] = hdf5.checked_text(self.activation)
            file.attrs["layers"] = len(self.layers)
            for level, (weights, biases) in enumerate(self.layers):
                hdf5.put(file, f"weights_{level}", weights)
                hdf5.put(file, f"biases_{level}", biases)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> NetworkModel:
        """Read a model that `save` wrote, and refuse a damaged one."""
        with hdf5.reading(path, NETWORK_MODEL) as file:
            activation = hdf5.text(file.attrs["activation"])
            layers = _read_layers(file)
            fields = read_predictor(file, layers[-1][1].size, CLASSIFIES)
            if activation not in ACTIVATIONS or len(layers[0][0]) != fields["ids"].size:
                raise hdf5.Damaged("its activation is unknown, or its first layer does not fit.")
        return NetworkModel(layers=layers, activation=activation, **fields)

    @cached_property
    def _first_layer(self) -> AffineMap:
        return AffineMap(self.ids, *self.layers[0])


def _read_layers(file: h5py.File) -> Layers:
    """Read at least two layers, each of which must take the units of the one before."""
    layers: Layers = []
    inputs = None  # The first layer may have any number.
    for level in range(max(2, int(file.attrs["layers"]))):
        weights = hdf5.finite(file, f"weights_{level}", [inputs, None])
        biases = hdf5.finite(file, f"biases_{level}", [weights.shape[1]])
        layers.append((weights, biases))
        inputs = biases.size
    return layers
