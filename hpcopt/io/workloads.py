"""The synthetic workloads that the speed goals are stated on.

Each stands in for a data set of the papers that is too large to ship, and keeps what
makes that set hard: skewed column counts, uneven rows, correlated features, noisy labels.
A seed and a scale fix the data, so the order of the random draws must never change.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.special import expit

TOPICS = 20


def sparse_pattern(
    rng: np.random.Generator, rows: int, columns: int, draws: float, skew: float
) -> sp.csr_matrix:
    """Count draws from a Zipf law; half of each row's draws follow the row's topic."""
    lengths = np.maximum(1, rng.lognormal(np.log(draws) - 0.18, 0.6, rows)).astype(np.int64)
    cumulative = np.cumsum((np.arange(columns) + 10.0) ** -skew)
    ranks = np.searchsorted(cumulative, rng.random(lengths.sum()) * cumulative[-1])
    shift = np.repeat(rng.integers(TOPICS, size=rows) * (columns // 997 + 1), lengths)
    ranks = (ranks + shift * (rng.random(ranks.size) < 0.5)) % columns
    indices = rng.permutation(columns).astype(np.int32)[ranks]
    indptr = np.concatenate([[0], np.cumsum(lengths)])
    counts = sp.csr_matrix((np.ones(indices.size), indices, indptr), shape=(rows, columns))
    counts.sum_duplicates()
    return counts


def noisy_labels(
    rng: np.random.Generator, x: sp.csr_matrix | np.ndarray, offset: float
) -> np.ndarray:
    scores = x @ rng.standard_normal(x.shape[1])
    scores = 4 * (scores - scores.mean()) / scores.std() + offset
    return np.where(rng.random(scores.size) < expit(scores), 1.0, -1.0)


def text(scale: float = 1.0, seed: int = 0) -> tuple[sp.csr_matrix, np.ndarray]:
    """Like rcv1: 400,000 x 47,236, tf-idf rows of unit length."""
    rng = np.random.default_rng(seed)
    x = sparse_pattern(rng, int(400_000 * scale), 47_236, 80, 1.0)
    idf = np.log(x.shape[0] / (1.0 + np.bincount(x.indices, minlength=x.shape[1]))) + 1
    x.data = (1 + np.log(x.data)) * idf[x.indices]
    x.data /= np.repeat(np.sqrt(np.add.reduceat(x.data**2, x.indptr[:-1])), np.diff(x.indptr))
    return x, noisy_labels(rng, x, 0.0)


def clicks(scale: float = 1.0, seed: int = 0) -> tuple[sp.csr_matrix, np.ndarray]:
    """Like kdda and Criteo: 1,000,000 x 3,000,000, all values 1, rare positives."""
    rng = np.random.default_rng(seed)
    x = sparse_pattern(rng, int(1_000_000 * scale), int(3_000_000 * scale), 32, 1.0)
    x.data[:] = 1.0
    return x, noisy_labels(rng, x, -4.0)


def dense(scale: float = 1.0, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Like epsilon: 50,000 x 2,000, correlated columns, rows of unit length."""
    rng = np.random.default_rng(seed)
    rows, columns, factors = int(50_000 * scale), 2_000, 200
    loadings = rng.standard_normal((factors, columns)) / np.arange(1, factors + 1)[:, None] ** 0.7
    x = rng.standard_normal((rows, factors)) @ loadings
    x += rng.standard_normal((rows, columns))
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    return x, noisy_labels(rng, x, 0.0)


def ratings(scale: float = 1.0, seed: int = 0) -> sp.coo_matrix:
    """Like MovieLens 10M: 70,000 users x 10,000 items, half-star ratings of rank 10 plus noise."""
    rng = np.random.default_rng(seed)
    seen = sparse_pattern(rng, int(70_000 * scale), 10_000, 160, 0.9).tocoo()
    users, items = (rng.standard_normal((n, 10)) * 0.45 for n in seen.shape)
    stars = 3.5 + 0.7 * rng.standard_normal(seen.nnz)
    for k in range(10):
        stars += users[seen.row, k] * items[seen.col, k]
    seen.data = np.clip(np.round(2 * stars) / 2, 0.5, 5.0)
    return seen
