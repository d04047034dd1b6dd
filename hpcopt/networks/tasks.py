"""A network's tasks go over one partition, batch by batch. A vector's type sets the precision.

The gradient comes from backpropagation (Hynes 2016, section 5.1.2), and PELS's coefficients from
a forward pass on power series (sections 5.2.1 to 5.2.3).
"""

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
    """An architecture is the shape of a network, which lays its layers out in one vector."""

    sizes: tuple[int, ...]  # from the inputs to the outputs
    activation: str
    output: str  # cross-entropy, softmax-squared or squared

    @property
    def size(self) -> int:
        """Return the number of weights and biases."""
        return sum((inputs + 1) * units for inputs, units in pairwise(self.sizes))

    def with_inputs(self, count: int) -> Architecture:
        return self._replace(sizes=(count, *self.sizes[1:]))

    def layers(self, vector: Array) -> Layers:
        """Return views of a vector's layers. Each is a matrix whose last row holds its biases."""
        layers = []
        start = 0
        for inputs, units in pairwise(self.sizes):
            stop = start + (inputs + 1) * units
            table = vector[start:stop].reshape(-1, units)
            layers.append((table[:-1], table[-1]))
            start = stop
        return layers


def value_and_gradient(partition: BatchPartition, network: Architecture, w: Array) -> Sum:
    """Return the partition's gradient and loss, by backpropagation."""
    layers = network.layers(w)
    activation = ACTIVATIONS[network.activation]
    gradient = np.zeros_like(w)
    gradient_layers = network.layers(gradient)
    total = 0.0
    for batch in partition.batches:
        inputs, scores = _forward(network, batch.inputs(w.dtype), layers)
        (loss,), (errors,) = _output(network.output, batch, [scores])
        total += loss
        errors = errors.astype(w.dtype)  # the loss's derivatives in the layer's scores
        for level in reversed(range(len(layers))):
            weight_gradient, bias_gradient = gradient_layers[level]
            weight_gradient += inputs[level].T @ errors
            bias_gradient += errors.sum(axis=0)
            if level > 0:
                weights, _ = layers[level]
                errors = errors @ weights.T
                errors *= activation.slope(inputs[level])
    return Sum(gradient, np.array([total]))


def hessian_times(partition: BatchPartition, network: Architecture, w: Array, v: Array) -> Sum:
    """Return the gradient's rate of change along v, by backpropagation on series of degree 1.

    A name that begins with `d_` is the rate of change along v of what the rest of it names.
    """
    layers = network.layers(w.astype(v.dtype))
    d_layers = network.layers(v)
    activation = ACTIVATIONS[network.activation]
    product = np.zeros_like(v)
    product_layers = network.layers(product)
    for batch in partition.batches:
        inputs, scores = _forward_series(network, batch.inputs(v.dtype), layers, d_layers, degree=1)
        _, (errors, d_errors) = _output(network.output, batch, scores)
        errors, d_errors = errors.astype(v.dtype), d_errors.astype(v.dtype)
        for level in reversed(range(len(layers))):
            weight_product, bias_product = product_layers[level]
            weight_product += inputs[level][0].T @ d_errors
            bias_product += d_errors.sum(axis=0)
            if level > 0:  # The first layer's inputs do not change, and pass no errors back.
                y, d_y = inputs[level]
                weight_product += d_y.T @ errors
                weights, d_weights = layers[level][0], d_layers[level][0]
                back = errors @ weights.T
                d_back = d_errors @ weights.T + errors @ d_weights.T
                slope = activation.slope(y)
                errors = back * slope
                d_errors = d_back * slope + back * (activation.linear - 2 * y) * d_y
    return Sum(product)


def taylor(
    partition: BatchPartition, network: Architecture, w: Array, direction: Array, degree: int
) -> Sum:
    """Return the Taylor coefficients in t of the partition's loss at w + t * direction."""
    layers, d_layers = network.layers(w), network.layers(direction)
    terms = np.zeros(degree + 1)
    for batch in partition.batches:
        _, scores = _forward_series(network, batch.inputs(w.dtype), layers, d_layers, degree)
        loss, _ = _output(network.output, batch, scores)
        terms += loss
    return Sum(scalars=terms)


def _forward(network: Architecture, x: Any, layers: Layers) -> tuple[list[Any], Array]:
    """Return each layer's input, and the last layer's scores."""
    activation = ACTIVATIONS[network.activation]
    inputs = [x]
    for weights, biases in layers[:-1]:
        z = inputs[-1] @ weights
        z += biases
        inputs.append(activation.function(z))
    weights, biases = layers[-1]
    return inputs, inputs[-1] @ weights + biases


def _forward_series(
    network: Architecture, x: Any, layers: Layers, d_layers: Layers, degree: int
) -> tuple[list[Series], Series]:
    """Return each layer's input and the scores as series in t, at `layers` + t * `d_layers`."""
    activation = ACTIVATIONS[network.activation]
    inputs = [[x]]
    for level, (weights, biases) in enumerate(layers):
        d_weights, d_biases = d_layers[level]
        y = inputs[-1]
        # z = y(t) @ (weights + t * d_weights) + biases + t * d_biases
        z = [y[0] @ weights + biases, y[0] @ d_weights + d_biases]
        z += [term @ d_weights for term in y[1:degree]]
        for k in range(1, len(y)):
            z[k] += y[k] @ weights
        if level < len(layers) - 1:
            inputs.append(activation.of_series(z, degree))
    return inputs, z


def _output(kind: str, batch: Batch, scores: Series) -> tuple[list[float], Series]:
    """Return the series of the batch's loss and, up to degree 1, of its derivatives in the scores.

    The losses are computed in float64, whatever the precision of the layers.
    """
    z = [term.astype(np.float64) for term in scores]
    return _OUTPUTS[kind](z, batch.targets, batch.costs)


def _squared(z: Series, targets: Array, costs: Array) -> tuple[list[float], Series]:
    """Expand |z - targets|^2."""
    residuals = [z[0] - targets, *z[1:]]
    loss = [np.sum(costs * series.product_term(residuals, residuals, k)) for k in range(len(z))]
    return loss, [2 * costs * term for term in residuals[:2]]


def _cross_entropy(z: Series, targets: Array, costs: Array) -> tuple[list[float], Series]:
    """Expand -targets . log(softmax(z))."""
    is_binary = targets.shape[1] == 1
    if is_binary:  # The one score is the second of two, of which the first is 0.
        z = [np.hstack([0 * term, term]) for term in z]
        targets = np.hstack([targets < 0, targets > 0])
    logs = series.log_softmax(z)
    probabilities = series.exp(logs[:2])
    residuals = [probabilities[0] - targets, *probabilities[1:]]
    loss = [-np.sum(costs * targets * term) for term in logs]
    errors = [costs * term for term in residuals]
    return loss, [term[:, 1:] for term in errors] if is_binary else errors


def _softmax_squared(z: Series, targets: Array, costs: Array) -> tuple[list[float], Series]:
    """Expand |p - targets|^2, where p = softmax(z)."""
    p = series.exp(series.log_softmax(z))
    residuals = [p[0] - targets, *p[1:]]
    loss = [np.sum(costs * series.product_term(residuals, residuals, k)) for k in range(len(z))]
    # With r the residuals, the derivative in z is 2 * (p * r - p * sum(p * r)).
    pr = [series.product_term(p, residuals, k) for k in range(min(2, len(z)))]
    sums = [term.sum(axis=1, keepdims=True) for term in pr]
    errors = [2 * costs * (term - series.product_term(p, sums, k)) for k, term in enumerate(pr)]
    return loss, errors


_OUTPUTS = {
    "squared": _squared,
    "cross-entropy": _cross_entropy,
    "softmax-squared": _softmax_squared,
}
