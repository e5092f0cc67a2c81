"""A square matrix with the same Gram matrix as a sequence of row blocks, in O(n²) memory."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import cast

import numpy as np
import scipy.linalg as sl

from optpc.linalg.arrays import EPSILON, Array, DenseOrSparse, adjoint, densified
from optpc.linalg.dense import stacked_factor
from optpc.linalg.memory import require_memory
from optpc.matrices.checks import require_finite
from optpc.spelling import option

# Sums of squares outside this range have lost digits to underflow, or are about to overflow.
_TINY, _HUGE = 1e-280, 1e280


def _require_room(block: DenseOrSparse) -> None:
    n = block.shape[1]
    require_memory(
        12 * block.dtype.itemsize * n * n,
        f"one pass over a matrix with {n:,} columns",
        f"Pass it as one sparse matrix or as a LinearOperator, without {option('sample')}.",
    )


def factor_by_cholesky(blocks: Iterable[DenseOrSparse], rtol: float) -> Array | None:
    """The Cholesky factor of Aᴴ A, or None if forming that loses digits that `rtol` needs."""
    gram: Array | None = None
    for block in blocks:
        if gram is None:
            _require_room(block)
        with np.errstate(all="ignore"):
            part = densified(adjoint(block) @ block)
        squares = part.diagonal().real
        small = squares < _TINY
        if not (squares < _HUGE).all() or (small.any() and abs(block[:, small]).max() > 0):
            return None
        gram = part if gram is None else gram + part
    assert gram is not None
    norms = np.sqrt(gram.diagonal().real)
    active = np.ix_(norms > 0, norms > 0)
    norms = norms[norms > 0]
    if not len(norms):
        return gram
    unit = gram[active] / norms / norms[:, None]
    try:
        factor = adjoint(np.linalg.cholesky(unit))
    except np.linalg.LinAlgError:
        return None
    (reciprocal_cond,) = sl.get_lapack_funcs(("pocon",), (factor,))
    if reciprocal_cond(factor, np.abs(unit).sum(axis=0).max())[0] * min(rtol, 0.01) / 100 < EPSILON:
        return None
    whole = np.zeros_like(gram)
    whole[active] = factor * norms
    return whole


def factor_by_qr(blocks: Iterable[DenseOrSparse]) -> Array:
    """The R of a QR factorisation, reflected so that no row of it is empty."""
    factor = stacked_factor(_checked(blocks))
    # Empty rows would be dropped later, and a singular R would then pass for a wide matrix.
    normal = np.sqrt(np.arange(2, len(factor) + 2))
    return cast(Array, factor - np.outer(normal, 2 / (normal @ normal) * normal @ factor))


def _checked(blocks: Iterable[DenseOrSparse]) -> Iterator[DenseOrSparse]:
    first_row = 0
    for block in blocks:
        if not first_row:
            _require_room(block)
        require_finite(block, first_row=first_row)
        first_row += block.shape[0]
        yield block
