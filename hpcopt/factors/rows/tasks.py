"""These tasks run the kernels on one block of ratings, in a thread or on a Spark executor.

`own` lists tables with the block's rows, and `others` tables from `Factorisation.pack`.
"""

from __future__ import annotations

import numpy as np

from hpcopt.backends.ratings import RatingsBlock
from hpcopt.factors.rows import kernels
from hpcopt.factors.rows.kernels import Terms
from hpcopt.factors.rows.simd_kernels import Lanes

Array = np.ndarray


def gradients(
    block: RatingsBlock, out: Array, own: list[Array], others: list[Array], terms: Terms
) -> tuple[float, float]:
    """Fill `out` with the rows' gradients. Return their loss, and their penalty without lambda."""
    return kernels.gradients(block.csr, others[0], terms, own[0], out, _lanes(others))


def conjugate_steps(
    block: RatingsBlock,
    out: Array,
    own: list[Array],
    others: list[Array],
    terms: Terms,
    inverse: Array,
    steps: int,
) -> None:
    """Fill `out` with the rows after some steps of CG. A second table in `own` is the gradient."""
    gradient = own[1] if len(own) > 1 else own[0][:0]
    kernels.conjugate_steps(
        block.csr, others[0], terms, own[0], gradient, inverse, steps, out, _lanes(others)
    )


def exact_solves(
    block: RatingsBlock,
    out: Array,
    own: list[Array],
    others: list[Array],
    terms: Terms,
    bounded: int,
) -> None:
    """Fill `out` with the rows' minima. A second table in `own` is the gradient."""
    if len(own) > 1:
        gradient = own[1]
    else:
        gradient = np.empty_like(out)
        gradients(block, gradient, own, others, terms)
    kernels.exact_solves(
        block.csr, others[0], terms, own[0], gradient, bounded, out, _lanes(others)
    )


def quartic(
    block: RatingsBlock, own: list[Array], others: list[Array], alpha: float
) -> tuple[float, ...]:
    """Return the block's part of the quartic. Each list holds the vectors and their direction."""
    return kernels.quartic(block.csr, others[0], others[1], alpha, own[0], own[1], _lanes(others))


def _lanes(others: list[Array]) -> Lanes:
    return (0,) * others[0].shape[1]
