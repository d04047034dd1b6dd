"""Approximate inverses of a linear objective's Hessian, `ridge * I + X.T @ D @ X`.

Those that are made from a sample of the rows serve all outputs alike.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcopt.data.partition import Partition
from hpcopt.objectives.linear_tasks import RowState
from hpcopt.objectives.partitions import Memo, Partitions, Sum
from hpcopt.objectives.space import Space, Vector, times_each_output

Array = np.ndarray

SKETCH_RANK = 128
SKETCH_ROWS = 4096
_SAMPLE_BLOCK_ENTRIES = 1 << 21


@dataclass(frozen=True)
class Identity:
    is_costly = False

    def solve(self, v: Array) -> Array:
        return v.copy()


@dataclass(frozen=True, eq=False)
class Diagonal:
    inverse: Vector
    is_costly = False

    def solve(self, v: Array) -> Array:
        return v * self.inverse


@dataclass(frozen=True, eq=False)
class Centred:
    """A diagonal plus the direction of the mean row, inverted by Sherman and Morrison's formula."""

    space: Space
    inverse: Vector
    correction: Vector
    is_costly = False

    def solve(self, v: Array) -> Array:
        out = v * self.inverse
        out -= times_each_output(self.correction, self.space.dots_by_output(self.correction, v))
        return out


@dataclass(frozen=True, eq=False)
class Factored:
    """The whole Hessian of a narrow model, as `inverse = root.T @ root`."""

    root: Array
    is_costly = False

    def solve(self, v: Array) -> Array:
        return (self.root.T @ (self.root @ _by_column(v, self.root))).astype(v.dtype).ravel()


@dataclass(frozen=True, eq=False)
class LowRank:
    """The Hessian's leading directions plus a diagonal, inverted by Woodbury's identity."""

    inverse: Array
    correction: Array
    is_costly = True

    def solve(self, v: Array) -> Array:
        table = _by_column(v, self.correction)
        out = table * self.inverse[:, None] - self.correction.T @ (self.correction @ table)
        return out.astype(v.dtype).ravel()


def diagonal(curvatures: Array) -> Diagonal:
    return Diagonal(1 / _positive(curvatures))


def centred(space: Space, mean: Array, rest: Array) -> Centred:
    """X.T @ D @ X is `outer(mean, mean)` plus a covariance, which is nearly diagonal.

    Counts and tf-idf values are all positive, so the first term is their largest eigenvalue by far.
    """
    inverse = 1 / _positive(rest)
    correction = mean * inverse
    sizes = (1 + space.dots_by_output(correction, mean)) ** -0.5
    return Centred(space, inverse, times_each_output(correction, sizes))


def sampled_hessian(
    partitions: Partitions, state: Memo[RowState], loss_diagonal: Array, ridge: Any, rows: int
) -> Array:
    """From a sample of `rows` rows. The exact diagonal makes up for rare columns that it missed."""
    _, hessian = partitions.sum(_sampled_gram, state, rows / partitions.count)
    np.fill_diagonal(hessian, ridge + np.maximum(hessian.diagonal(), loss_diagonal))
    return hessian


def factored(hessian: Array) -> Factored:
    scale = _positive(hessian.diagonal()) ** -0.5
    values, vectors = np.linalg.eigh(np.nan_to_num(hessian * scale * scale[:, None]))
    return Factored((vectors / np.sqrt(values.clip(1e-13))).T * scale)


def low_rank(
    partitions: Partitions, state: Memo[RowState], loss_diagonal: Array, ridge: Any
) -> LowRank:
    """A randomised Nystrom approximation from a sample of the rows."""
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
    return LowRank(inverse, (vectors / np.sqrt(1 + values)).T @ weighted)


def _by_column(v: Array, matrix: Array) -> Array:
    """One row for each column of the matrix, and one column for each output."""
    return v.reshape(matrix.shape[1], v.size // max(1, matrix.shape[1]))


def _positive(curvatures: Array) -> Array:
    """Without a penalty, a column whose rows are all switched off has no curvature."""
    return np.where(curvatures > 0, curvatures, 1)


def _sampled_gram(partition: Partition, state: Memo[RowState], rows: float) -> Sum:
    gram = np.zeros((partition.width // partition.depth,) * 2)
    for sample in _sample(partition, state, rows, np.float64):
        gram += sample.T @ sample
    return Sum(scalars=gram)


def _sampled_products(
    partition: Partition, state: Memo[RowState], rows: float, probes: Array
) -> Sum:
    images = np.zeros_like(probes)
    for sample in _sample(partition, state, rows, probes.dtype.type):
        images += (probes @ sample.T) @ sample
    return Sum(scalars=images)


def _sample(
    partition: Partition, state: Memo[RowState], rows: float, dtype: Any
) -> Iterator[Array]:
    """About `rows` rows, drawn by curvature and scaled so that their Gram matrix is unbiased."""
    depth = partition.depth
    curvatures = state.on(partition).curvatures.reshape(-1, depth) @ np.full(depth, 1 / depth)
    chances = (curvatures > 0).astype(np.float64)
    if chances.sum() > rows:
        chances = np.minimum(1, curvatures * (rows / curvatures.sum()))
    drawn = np.random.default_rng(partition.number).random(chances.size) < chances
    most = max(1, _SAMPLE_BLOCK_ENTRIES // max(1, partition.width // depth))
    waiting: list[Array] = []
    for outputs, matrix in partition.blocks:
        block = slice(outputs.start // depth, outputs.stop // depth)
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
