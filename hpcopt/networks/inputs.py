"""A network's inputs translate between a model's first layer and a solver's vector."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hpcopt.errors import InputError
from hpcopt.matrices.column_index import ColumnIndex
from hpcopt.networks.model import NetworkModel
from hpcopt.networks.space import NetworkSpace
from hpcopt.networks.tasks import Layers
from hpcopt.supervised.scaling import Scaling

Array = np.ndarray


class Inputs(NamedTuple):
    """A network's inputs are the features that this rank holds, scaled as the solver sees them."""

    space: NetworkSpace
    factors: Array  # what the data was multiplied by
    means: Array  # as far as they exceed the scales; centring small ones predicts worse
    scales: Array  # the deviations, but at least 1

    @staticmethod
    def of(space: NetworkSpace, scaling: Scaling, standardize: bool) -> Inputs:
        """Describe the features as they will be after any standardising."""
        ids = space.inputs
        factors = scaling.factors(ids) if standardize else np.ones(ids.size)
        means = scaling.means(ids) * factors
        scales = np.maximum(1, scaling.deviations(ids) * factors)
        return Inputs(space, factors, means=means - means.clip(-scales, scales), scales=scales)

    def random_start(self, seed: int) -> Array:
        """Return Glorot's random start, as if no input had a mean or a deviation above 1."""
        space, network = self.space, self.space.network
        w = space.from_order(np.concatenate([_draws(seed, run) for run in space.runs]))
        for level, (weights, biases) in enumerate(space.layers(w)):
            gain = 2 if network.activation == "sigmoid" and level > 0 else 1
            bound = gain * math.sqrt(6 / sum(network.sizes[level : level + 2]))
            weights *= bound
            biases *= bound
            if level == 0:
                weights /= self.scales[:, None]
                biases -= space.total(self.means @ weights)
        return space.held(w)

    def to_layers(self, w: Array) -> tuple[Array, Layers]:
        """Return a range of the ids, and the vector's layers as they act on unscaled data."""
        unscaled = w.copy()
        self.space.layers(unscaled)[0][0][:] *= self.factors[:, None]
        return self.space.ordered_layers(unscaled)

    def to_vector(self, model: NetworkModel) -> Array:
        """Return this rank's part of a model's vector, with zeros for features that it lacks."""
        ids, network = self.space.inputs, self.space.network
        units = tuple(biases.size for _, biases in model.layers)
        if (units, model.activation) != (network.sizes[1:], network.activation):
            raise InputError(
                f"the model to start from has the layers {units} of {model.activation}, "
                "which differ."
            )
        model = model.for_features(ids)
        (weights, biases), *others = model.layers
        padded = np.pad(weights, [(0, 1), (0, 0)])  # An unknown feature finds the last row.
        first = padded[ColumnIndex(model.ids).find(ids)]
        first /= np.where(self.factors > 0, self.factors, np.inf)[:, None]
        layers = [(first, biases), *others]
        return self.space.held(np.concatenate([part.ravel() for layer in layers for part in layer]))


def _draws(seed: int, run: slice) -> Array:
    """Return a run of one sequence of random numbers, which is the same on any ranks."""
    rng = np.random.Generator(np.random.PCG64(seed).advance(run.start))
    return rng.uniform(-1, 1, run.stop - run.start)
