"""These preconditioners approximate the inverse of the Hessian, `ridge * I + X.T @ D @ X`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcopt.backends.partitions import Partitions
from hpcopt.linear.objective.tasks import RowState
from hpcopt.matrices.partition import Partition
from hpcopt.optimize.state import checkpointed
from hpcopt.parallel.space import Space, Vector, times_each_output
from hpcopt.parallel.tasks import RowCache, Sum

Array = np.ndarray

_NOISE = 100  # rounding errors in a sum of squares, which a diagonal must outweigh
SKETCH_RANK = 128
SKETCH_ROWS = 4096
_SAMPLE_BLOCK_ENTRIES = 1 << 21


@checkpointed
@dataclass(frozen=True, eq=False)
class Diagonal:
    """This is Jacobi's preconditioner."""

    inverse: Vector
    is_costly = False

    def solve(self, v: Array) -> Array:
        return v * self.inverse


@checkpointed
@dataclass(frozen=True, eq=False)
class Centred:
    """This inverts a diagonal plus the mean row's direction, by Sherman and Morrison's formula.

    It is a `Split` preconditioner, with one column of C for each output.
    """

    space: Space
    inverse: Vector
    correction: Vector
    is_costly = False

    def solve(self, v: Array) -> Array:
        return self.corrected(self.uncorrected(v), self.space.total(self.partial_projections(v)))

    def uncorrected(self, v: Array) -> Array:
        return v * self.inverse

    def partial_projections(self, v: Array) -> Array:
        return self.space.partial_dots_by_output(self.correction, v)

    def corrected(self, uncorrected: Array, projections: Array) -> Array:
        uncorrected -= times_each_output(self.correction, projections)
        return uncorrected


@checkpointed
@dataclass(frozen=True, eq=False)
class Factored:
    """This holds each output's whole Hessian for a narrow model, as `inverse = root.T @ root`."""

    roots: Array
    classes: int = 1  # A softmax is flat along the sum of so many outputs, so that is left out.
    is_costly = False

    def solve(self, v: Array) -> Array:
        n_outputs, width, _ = self.roots.shape
        columns = self._centred(v).reshape(width, n_outputs).T.astype(self.roots.dtype, order="C")
        solved = (self.roots @ columns[:, :, None]).transpose(0, 2, 1) @ self.roots
        return self._centred(solved.T.ravel()).astype(v.dtype)

    def _centred(self, v: Array) -> Array:
        if self.classes == 1:
            return v
        table = v.reshape(-1, self.classes)
        return (table - table.mean(axis=1, keepdims=True)).ravel()


@checkpointed
@dataclass(frozen=True, eq=False)
class LowRank:
    """This inverts the Hessian's leading directions plus a diagonal, by Woodbury's identity."""

    inverse: Array
    correction: Array
    is_costly: bool

    def solve(self, v: Array) -> Array:
        table = _by_column(v, self.correction)
        out = table * self.inverse[:, None] - self.correction.T @ (self.correction @ table)
        return out.astype(v.dtype).ravel()


def diagonal(curvatures: Array) -> Diagonal:
    return Diagonal(1 / _positive(curvatures))


def centred(space: Space, mean: Array, rest: Array) -> Centred:
    """Build the inverse of `outer(mean, mean) + diag(rest)`.

    X.T @ D @ X is the first term plus a covariance, which is nearly diagonal. Counts and tf-idf
    values are all positive, so the first term is their largest eigenvalue by far.
    """
    inverse = 1 / _positive(rest)
    correction = mean * inverse
    sizes = (1 + space.dots_by_output(correction, mean)) ** -0.5
    return Centred(space, inverse, times_each_output(correction, sizes))


def sampled_hessians(
    partitions: Partitions, state: RowCache[RowState], loss_diagonal: Array, ridges: Any, rows: int
) -> Array:
    """Estimate each output's Hessian from about `rows` rows.

    The exact diagonal makes up for rare columns that the sample misses.
    """
    n_outputs, dtype = partitions.space.n_outputs, loss_diagonal.dtype.type
    width = loss_diagonal.size // n_outputs
    precision = dtype if n_outputs > 1 else np.float64
    _, grams = partitions.sum(_sampled_grams, state, rows / partitions.count, precision)
    hessians, places = grams.reshape(n_outputs, width, width).astype(np.float64), np.arange(width)
    sampled = hessians[:, places, places].T.ravel()
    noise = _NOISE * float(np.finfo(precision).eps) * sampled * (n_outputs > 1)
    diagonals = ridges + noise + np.maximum(sampled, loss_diagonal)
    hessians[:, places, places] = diagonals.reshape(width, n_outputs).T
    return hessians


def inverse_root(hessian: Array, quickly: bool) -> Array:
    """Return a matrix R for which R.T @ R is the inverse of a Hessian.

    With `quickly` it pays for importing SciPy, which takes longer than one small fit.
    """
    scale = _positive(hessian.diagonal()) ** -0.5
    balanced = np.nan_to_num(hessian * scale * scale[:, None])
    if quickly and scale.size:
        from scipy.linalg import lapack

        factor, failed = lapack.dpotrf(balanced + 1e-12 * np.eye(scale.size), lower=True)
        if not failed:
            return lapack.dtrtri(factor, lower=True)[0] * scale
    values, vectors = np.linalg.eigh(balanced)
    return (vectors / np.sqrt(values.clip(1e-13))).T * scale


def low_rank(
    partitions: Partitions, state: RowCache[RowState], loss_diagonal: Array, ridge: Any
) -> LowRank:
    """Build a randomised Nystrom approximation from a sample of the rows, for all outputs alike."""
    probes = np.random.default_rng(0).standard_normal((SKETCH_RANK, loss_diagonal.size))
    probes = (probes / np.sqrt(_positive(ridge + loss_diagonal))).astype(loss_diagonal.dtype)
    _, images = partitions.sum(_sampled_products, state, SKETCH_ROWS / partitions.count, probes)
    images = np.nan_to_num(images.astype(np.float64))
    values, vectors = np.linalg.eigh(images @ np.nan_to_num(probes.T))
    kept = values > 1e-5 * values[-1]  # Smaller ones are rounding.
    leading = (vectors[:, kept] / np.sqrt(values[kept])).T @ images
    rest = np.maximum(loss_diagonal - np.einsum("kj,kj->j", leading, leading), 0.05 * loss_diagonal)
    inverse = 1 / _positive(ridge + rest)
    weighted = leading * inverse
    values, vectors = np.linalg.eigh(weighted @ leading.T)
    return LowRank(
        inverse, (vectors / np.sqrt(1 + values)).T @ weighted, partitions.space.n_outputs == 1
    )


def _by_column(v: Array, matrix: Array) -> Array:
    """Reshape a vector to a row for each of the matrix's columns, and a column for each output."""
    return v.reshape(matrix.shape[1], v.size // max(1, matrix.shape[1]))


def _positive(curvatures: Array) -> Array:
    """Replace zeros by ones. Without a penalty, a column with no active row has no curvature."""
    return np.where(curvatures > 0, curvatures, 1)


def _sampled_grams(partition: Partition, state: RowCache[RowState], rows: float, dtype: Any) -> Sum:
    n_outputs, width = partition.n_outputs, partition.width // partition.n_outputs
    grams, curvatures = np.zeros((n_outputs, width, width), dtype), state.on(partition).curvatures
    for output, gram in enumerate(grams):
        for sample in _sample(partition, curvatures[output::n_outputs], rows, dtype):
            gram += sample.T @ sample
    return Sum(scalars=grams.reshape(n_outputs * width, width))


def _sampled_products(
    partition: Partition, state: RowCache[RowState], rows: float, probes: Array
) -> Sum:
    images = np.zeros_like(probes)
    curvatures = state.on(partition).curvatures.reshape(-1, partition.n_outputs).mean(axis=1)
    for sample in _sample(partition, curvatures, rows, probes.dtype.type):
        images += (probes @ sample.T) @ sample
    return Sum(scalars=images)


def _sample(partition: Partition, curvatures: Array, rows: float, dtype: Any) -> Iterator[Array]:
    """Yield about `rows` rows, drawn by curvature and scaled for an unbiased Gram matrix."""
    n_outputs = partition.n_outputs
    chances = (curvatures > 0).astype(np.float64)
    if chances.sum() > rows:
        chances = np.minimum(1, curvatures * (rows / curvatures.sum()))
    drawn = np.random.default_rng(partition.number).random(chances.size) < chances
    most = max(1, _SAMPLE_BLOCK_ENTRIES // max(1, partition.width // n_outputs))
    waiting: list[Array] = []
    for outputs, matrix in partition.blocks:
        block = slice(outputs.start // n_outputs, outputs.stop // n_outputs)
        chosen = np.flatnonzero(drawn[block])
        for start in range(0, chosen.size, most):
            some = chosen[start : start + most]
            scale = np.sqrt(curvatures[block][some] / chances[block][some]).astype(dtype)
            waiting.append(matrix.take(some, dtype) * scale[:, None])  # type: ignore[attr-defined]
            if sum(map(len, waiting)) >= most // 4:  # BLAS needs tall blocks to be fast.
                yield np.concatenate(waiting)
                waiting = []
    if waiting:
        yield np.concatenate(waiting)
