"""This module draws the synthetic workloads that speed is measured on.

Each stands in for a data set of the papers that is too large to ship, and keeps what
makes that set hard: skewed column counts, uneven rows, correlated features, noisy labels.
A seed and a scale fix the data, so the order of the random draws must never change.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.special import expit

TOPICS = 20
# About the number of distinct values in each category column of Criteo's Kaggle week.
CRITEO_LEVELS = (
    1460, 583, 10_000_000, 2_200_000, 305, 24, 12_500, 633, 3, 93_000, 5_700, 8_400_000, 3_200,
    27, 15_000, 5_500_000, 10, 5_700, 2_200, 4, 7_000_000, 18, 15, 286_000, 105, 143_000,
)  # fmt: skip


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
    """Draw labels of +1 and -1 from a logistic model with random weights."""
    scores = x @ rng.standard_normal(x.shape[1])
    scores = 4 * (scores - scores.mean()) / scores.std() + offset
    return np.where(rng.random(scores.size) < expit(scores), 1.0, -1.0)


def tf_idf(x: sp.csr_matrix) -> sp.csr_matrix:
    """Turn counts into rows of unit length, in place."""
    idf = np.log(x.shape[0] / (1.0 + np.bincount(x.indices, minlength=x.shape[1]))) + 1
    x.data = (1 + np.log(x.data)) * idf[x.indices]
    x.data /= np.repeat(np.sqrt(np.add.reduceat(x.data**2, x.indptr[:-1])), np.diff(x.indptr))
    return x


def text(scale: float = 1.0, seed: int = 0) -> tuple[sp.csr_matrix, np.ndarray]:
    """Like rcv1: 400,000 x 47,236, tf-idf rows of unit length."""
    rng = np.random.default_rng(seed)
    x = tf_idf(sparse_pattern(rng, int(400_000 * scale), 47_236, 80, 1.0))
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


def topics(scale: float = 1.0, seed: int = 0) -> tuple[sp.csr_matrix, np.ndarray]:
    """Like news20: 20,000 x 150,000 tf-idf rows in 20 nearly separable classes."""
    rng = np.random.default_rng(seed)
    rows, columns = int(20_000 * scale), 150_000
    y = rng.integers(TOPICS, size=rows)
    lengths = np.maximum(1, rng.lognormal(4.9, 0.8, rows)).astype(np.int64)
    cumulative = np.cumsum((np.arange(columns) + 3.0) ** -1.05)
    ranks = np.searchsorted(cumulative, rng.random(lengths.sum()) * cumulative[-1])
    topical = (rng.random(ranks.size) < 0.25) & (ranks > 40)
    ranks = (ranks + topical * np.repeat(y + 1, lengths) * 523) % columns
    indptr = np.concatenate([[0], np.cumsum(lengths)])
    indices = rng.permutation(columns).astype(np.int32)[ranks]
    x = sp.csr_matrix((np.ones(ranks.size), indices, indptr), shape=(rows, columns))
    x.sum_duplicates()
    return tf_idf(x), np.where(rng.random(rows) < 0.03, rng.integers(TOPICS, size=rows), y)


def wide(scale: float = 1.0, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Like gene expression: 1,000 x 50,000, neighbours correlated, 50 columns that matter.

    The second value is a noisy real target; its sign is the class.
    """
    from scipy.signal import lfilter  # It is slow to import, and only this workload needs it.

    rng = np.random.default_rng(seed)
    rows, columns = int(1_000 * scale), 50_000
    x = lfilter([0.8], [1, -0.6], rng.standard_normal((rows, columns)), axis=1)
    scores = x[:, rng.choice(columns, 50, replace=False)] @ rng.standard_normal(50)
    return np.ascontiguousarray(x), 4 * scores / scores.std() + rng.standard_normal(rows)


def tall(scale: float = 1.0, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Like HIGGS: 4,000,000 x 28, correlated, a third of the columns skewed."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((int(4_000_000 * scale), 28)) @ (
        np.eye(28) + 0.2 * rng.standard_normal((28, 28))
    )
    x[:, ::3] = np.exp(0.5 * x[:, ::3])
    return x, noisy_labels(rng, x, 0.0)


def claims(scale: float = 1.0, seed: int = 0) -> tuple[sp.csr_matrix, np.ndarray, np.ndarray]:
    """Like motor insurance: 1,000,000 policies, 4 unscaled numbers, 8 one-hot columns.

    Returns the matrix, the count of claims, and the exposure, whose log is the offset.
    """
    rng = np.random.default_rng(seed)
    rows = int(1_000_000 * scale)
    numbers = np.column_stack(
        [
            rng.integers(18, 90, rows),
            rng.lognormal(9.5, 0.7, rows),
            rng.integers(1995, 2025, rows),
            rng.gamma(2, 50, rows),
        ]
    )
    log_rate = -2.3 + (numbers - numbers.mean(0)) / numbers.std(0) @ rng.normal(0, 0.1, 4)
    blocks = [sp.csr_matrix(numbers)]
    for levels in (2, 6, 12, 22, 50, 100, 800, 4_000):
        level = (levels * rng.random(rows) ** 2.5).astype(np.int32)
        log_rate += rng.normal(0, 0.2, levels)[level]
        blocks.append(
            sp.csr_matrix((np.ones(rows), level, np.arange(rows + 1)), shape=(rows, levels))
        )
    exposure = rng.uniform(0.05, 1.0, rows)
    return (
        sp.hstack(blocks, "csr"),
        rng.poisson(exposure * np.exp(log_rate)).astype(float),
        exposure,
    )


def write_click_log(path: str, scale: float = 1.0, seed: int = 0) -> None:
    """Like a day of Criteo's log, raw: 1,600,000 lines of a label, 13 counts and 26 categories."""
    rng = np.random.default_rng(seed)
    rows = int(1_600_000 * scale)
    scores, cells = np.zeros(rows), []
    for _ in range(13):
        counts = rng.lognormal(1.5, 1.5, rows).astype(np.int64)
        scores += rng.normal(0, 0.15) * np.log1p(counts)
        cells.append(np.where(rng.random(rows) < 0.2, b"", counts.astype("S")))
    for levels in CRITEO_LEVELS:
        level = (levels ** rng.random(rows)).astype(np.int64) - 1
        used, places = np.unique(level, return_inverse=True)
        scores += rng.normal(0, 0.3, used.size)[places]
        names = np.frombuffer(rng.bytes(4 * used.size).hex().encode(), "S8")
        cells.append(np.where(rng.random(rows) < 0.05, b"", names[places]))
    clicked = rng.random(rows) < expit(scores - scores.mean() - 1.5)
    columns = [np.where(clicked, b"1", b"0"), *cells]
    with open(path, "wb") as file:
        for start in range(0, rows, 50_000):
            block = zip(
                *(column[start : start + 50_000].tolist() for column in columns), strict=True
            )
            file.writelines(b"\t".join(row) + b"\n" for row in block)
