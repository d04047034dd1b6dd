"""Approximate inverses of a linear objective's Hessian, `ridge * I + X.T @ D @ X`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcopt.data.partition import Partition
from hpcopt.objectives.linear_tasks import RowState
from hpcopt.objectives.partitions import Memo, Partitions, Sum
from hpcopt.objectives.space import Space, Vector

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
        out -= self.space.dot(self.correction, v) * self.correction
        return out


@dataclass(frozen=True, eq=False)
class Factored:
    """The whole Hessian of a narrow model, as `inverse = root.T @ root`."""

    root: Array
    is_costly = False

    def solve(self, v: Array) -> Array:
        return ((self.root @ v) @ self.root).astype(v.dtype)


@dataclass(frozen=True, eq=False)
class LowRank:
    """The Hessian's leading directions plus a diagonal, inverted by Woodbury's identity."""

    inverse: Array
    correction: Array
    is_costly = True

    def solve(self, v: Array) -> Array:
        return (v * self.inverse - (self.correction @ v) @ self.correction).astype(v.dtype)


def diagonal(curvatures: Array) -> Diagonal:
    return Diagonal(1 / _positive(curvatures))


def centred(
    space: Space, loss_diagonal: Array, mean_part: Array, ridge: float, rows_per_column: float
) -> Centred:
    """X.T @ D @ X is `outer(mean_part, mean_part)` plus a covariance, which is nearly diagonal.

    Counts and tf-idf values are all positive, so the first term is their largest eigenvalue by far.
    """
    # With fewer rows than columns, the loss is flat in most directions and counts for less.
    trust = float(np.clip(rows_per_column**2, 0.02, 1.0))
    variances = np.maximum(loss_diagonal - mean_part * mean_part, 0.1 * loss_diagonal)
    inverse = 1 / _positive(ridge + trust * variances)
    correction = mean_part * inverse
    correction *= (1 / trust + space.dot(correction, mean_part)) ** -0.5
    return Centred(space, inverse, correction)


def factored(
    partitions: Partitions, state: Memo[RowState], loss_diagonal: Array, ridge: float, rows: int
) -> Factored:
    """From a sample of `rows` rows. The exact diagonal makes up for rare columns that it missed."""
    _, hessian = partitions.sum(_sampled_gram, state, rows / partitions.count)
    np.fill_diagonal(hessian, ridge + np.maximum(hessian.diagonal(), loss_diagonal))
    scale = _positive(hessian.diagonal()) ** -0.5
    values, vectors = np.linalg.eigh(np.nan_to_num(hessian * scale * scale[:, None]))
    return Factored((vectors / np.sqrt(values.clip(1e-13))).T * scale)


def low_rank(
    partitions: Partitions, state: Memo[RowState], loss_diagonal: Array, ridge: float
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


def _positive(curvatures: Array) -> Array:
    """Without a penalty, a column whose rows are all switched off has no curvature."""
    return np.where(curvatures > 0, curvatures, 1)


def _sampled_gram(partition: Partition, state: Memo[RowState], rows: float) -> Sum:
    gram = np.zeros((partition.width, partition.width))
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
    curvatures = state.on(partition).curvatures
    chances = (curvatures > 0).astype(np.float64)
    if chances.sum() > rows:
        chances = np.minimum(1, curvatures * (rows / curvatures.sum()))
    drawn = np.random.default_rng(partition.number).random(chances.size) < chances
    most = max(1, _SAMPLE_BLOCK_ENTRIES // max(1, partition.width))
    waiting: list[Array] = []
    for block, matrix in partition.blocks:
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
