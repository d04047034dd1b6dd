"""A network's inputs translate between a model's first layer and a solver's vector."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hpcopt.errors import InputError
from hpcopt.matrices.column_index import ColumnIndex
from hpcopt.networks.model import NetworkModel
from hpcopt.networks.tasks import Architecture, Layers
from hpcopt.supervised.scaling import Scaling

Array = np.ndarray


class Inputs(NamedTuple):
    """A network's inputs are the features in use, with their scales as the solver sees them."""

    ids: Array
    factors: Array  # what the data was multiplied by
    means: Array  # as far as they exceed the scales; centring small ones predicts worse
    scales: Array  # the deviations, but at least 1

    @staticmethod
    def of(ids: Array, scaling: Scaling, standardize: bool) -> Inputs:
        """Describe these features as they will be after any standardising."""
        factors = scaling.factors(ids) if standardize else np.ones(ids.size)
        means = scaling.means(ids) * factors
        scales = np.maximum(1, scaling.deviations(ids) * factors)
        return Inputs(ids, factors, means=means - means.clip(-scales, scales), scales=scales)

    def random_start(self, network: Architecture, seed: int) -> Array:
        """Return Glorot's random start, as if no input had a mean or a deviation above 1."""
        w = np.random.default_rng(seed).uniform(-1, 1, network.size)
        for level, (weights, biases) in enumerate(network.layers(w)):
            gain = 2 if network.activation == "sigmoid" and level > 0 else 1
            bound = gain * math.sqrt(6 / sum(weights.shape))
            weights *= bound
            biases *= bound
            if level == 0:
                weights /= self.scales[:, None]
                biases -= self.means @ weights
        return w

    def to_layers(self, network: Architecture, w: Array) -> Layers:
        """Return the layers that act on the unscaled data as the vector does on the scaled."""
        (weights, biases), *others = network.layers(w)
        return [(weights * self.factors[:, None], biases), *others]

    def to_vector(self, network: Architecture, model: NetworkModel) -> Array:
        """Return a model's vector, with zeros for the features that it lacks."""
        units = tuple(biases.size for _, biases in model.layers)
        if (units, model.activation) != (network.sizes[1:], network.activation):
            raise InputError(
                f"the model to start from has the layers {units} of {model.activation}, "
                "which differ."
            )
        (weights, biases), *others = model.layers
        padded = np.pad(weights, [(0, 1), (0, 0)])  # An unknown feature finds the last row.
        first = padded[ColumnIndex(model.ids).find(self.ids)]
        first /= np.where(self.factors > 0, self.factors, np.inf)[:, None]
        layers = [(first, biases), *others]
        return np.concatenate([part.ravel() for layer in layers for part in layer])
