"""The work of a network on one partition, block by block. A vector's type sets the precision."""

from __future__ import annotations

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from hpcopt.networks import series
from hpcopt.networks.batches import Batch, BatchPartition
from hpcopt.networks.series import ACTIVATIONS, Series
from hpcopt.parallel.tasks import Sum

Array = np.ndarray
Layers = list[tuple[Array, Array]]  # weights by input and unit, and biases


class Architecture(NamedTuple):
    sizes: tuple[int, ...]  # from the inputs to the outputs
    activation: str
    output: str  # cross-entropy, softmax-squared or squared

    @property
    def size(self) -> int:
        return sum((inputs + 1) * units for inputs, units in pairwise(self.sizes))

    def layers(self, vector: Array) -> Layers:
        """Views. A layer is a matrix whose last row holds its biases."""
        layers, start = [], 0
        for inputs, units in pairwise(self.sizes):
            table = vector[start : (start := start + (inputs + 1) * units)].reshape(-1, units)
            layers.append((table[:-1], table[-1]))
        return layers


def value_and_gradient(partition: BatchPartition, network: Architecture, w: Array) -> Sum:
    layers, gradient, total = network.layers(w), np.zeros_like(w), 0.0
    slope = ACTIVATIONS[network.activation].slope
    for batch in partition.batches:
        inputs, scores = _forward(network, batch.inputs(w.dtype), layers)
        loss, (errors,) = _output(network.output, batch, [scores])
        total, errors = total + loss[0], errors.astype(w.dtype)
        for level, (weights, biases) in reversed([*enumerate(network.layers(gradient))]):
            weights += inputs[level].T @ errors
            biases += errors.sum(axis=0)
            if level:
                errors = errors @ layers[level][0].T
                errors *= slope(inputs[level])
    return Sum(gradient, np.array([total]))


def hessian_times(partition: BatchPartition, network: Architecture, w: Array, v: Array) -> Sum:
    """The gradient's rate of change along v: backpropagation on series of degree 1."""
    layers, ways, product = network.layers(w.astype(v.dtype)), network.layers(v), np.zeros_like(v)
    activation = ACTIVATIONS[network.activation]
    for batch in partition.batches:
        inputs, scores = _forward_series(network, batch.inputs(v.dtype), layers, ways, 1)
        errors, changes = (e.astype(v.dtype) for e in _output(network.output, batch, scores)[1])
        for level, (weights, biases) in reversed([*enumerate(network.layers(product))]):
            weights += inputs[level][0].T @ changes
            biases += changes.sum(axis=0)
            if level:
                (y, moved), back = inputs[level], errors @ layers[level][0].T
                weights += moved.T @ errors
                changes = changes @ layers[level][0].T + errors @ ways[level][0].T
                changes = changes * activation.slope(y) + back * (activation.linear - 2 * y) * moved
                errors = back * activation.slope(y)
    return Sum(product)


def taylor(
    partition: BatchPartition, network: Architecture, w: Array, way: Array, degree: int
) -> Sum:
    layers, ways, terms = network.layers(w), network.layers(way), np.zeros(degree + 1)
    for batch in partition.batches:
        _, scores = _forward_series(network, batch.inputs(w.dtype), layers, ways, degree)
        terms += _output(network.output, batch, scores)[0]
    return Sum(scalars=terms)


def _forward(network: Architecture, x: Any, layers: Layers) -> tuple[list[Any], Array]:
    """Each layer's input, and the scores."""
    inputs, function = [x], ACTIVATIONS[network.activation].function
    for weights, biases in layers[:-1]:
        z = inputs[-1] @ weights
        z += biases
        inputs.append(function(z))
    return inputs, inputs[-1] @ layers[-1][0] + layers[-1][1]


def _forward_series(
    network: Architecture, x: Any, layers: Layers, ways: Layers, degree: int
) -> tuple[list[Series], Series]:
    """The same as series in t, at the weights `layers` + t * `ways`."""
    inputs, activation = [[x]], ACTIVATIONS[network.activation]
    for level, ((weights, biases), (way, bias_way)) in enumerate(zip(layers, ways, strict=True)):
        y = inputs[-1]
        z = [y[0] @ weights + biases, y[0] @ way + bias_way, *(term @ way for term in y[1:degree])]
        for k in range(1, len(y)):
            z[k] += y[k] @ weights
        if level < len(layers) - 1:
            inputs.append(activation.of_series(z, degree))
    return inputs, z


def _output(kind: str, batch: Batch, scores: Series) -> tuple[list[float], Series]:
    """Series of the summed loss and, up to degree 1, of its derivatives in the scores."""
    z, targets, costs = [term.astype(np.float64) for term in scores], batch.targets, batch.costs
    degrees, first = range(len(z)), range(min(2, len(z)))
    if kind == "squared":
        z[0] -= targets
        loss = [np.sum(costs * series.product_term(z, z, k)) for k in degrees]
        return loss, [2 * costs * z[k] for k in first]
    if is_binary := targets.shape[1] == 1:
        # One score is the second of two, of which the first is 0.
        z = [np.hstack([0 * term, term]) for term in z]
        targets = np.hstack([targets < 0, targets > 0])
    logs = series.log_softmax(z)
    shares = series.exp(logs)
    misses = [shares[0] - targets, *shares[1:]]
    if kind == "cross-entropy":
        loss = [-np.sum(costs * targets * term) for term in logs]
        return loss, [(costs * misses[k])[:, is_binary:] for k in first]
    pulls = [series.product_term(shares, misses, k) for k in first]
    sums = [pull.sum(axis=1, keepdims=True) for pull in pulls]
    errors = [2 * costs * (pulls[k] - series.product_term(shares, sums, k)) for k in first]
    return [np.sum(costs * series.product_term(misses, misses, k)) for k in degrees], errors
