"""Whether the blocks can be those of a Hermitian matrix, which are quicker and stay definite."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from optpc.blocks.rows import Rows

# Blocks only approximate A, so an asymmetry below this is better ignored.
_HARMLESS_ASYMMETRY = 1e-4


def hermitian_stand_in(rows: Rows, noise: float, *, exact: bool) -> Rows | None:
    """A itself if it is Hermitian, or else without the columns of its Dirichlet rows if that is.

    `noise` is the rounding in A. With `exact`, for the user's own blocks, nothing more may change.
    """
    tolerance = noise if exact else max(noise, _HARMLESS_ASYMMETRY)
    if rows.is_hermitian(tolerance):
        return rows
    cleared = None if exact else _without_dirichlet_columns(rows)
    return cleared if cleared is not None and cleared.is_hermitian(tolerance) else None


def _without_dirichlet_columns(rows: Rows) -> Rows | None:
    """None if no row has only its diagonal entry."""
    A = rows.matrix
    if rows.sparse and not A.data.all():
        A = A.copy()
        A.eliminate_zeros()
    counts = np.diff(A.indptr) if rows.sparse else np.count_nonzero(A, axis=1)
    fixed = (counts == 1) & (rows.diagonal != 0)
    if not fixed.any():
        return None
    if rows.sparse:
        kept = ~fixed[A.indices] | np.repeat(fixed, counts)
        A = sp.csr_array((A.data * kept, A.indices, A.indptr), shape=A.shape)
    else:
        A = np.where(fixed & ~fixed[:, None], 0, A)
    return Rows(A, epsilon=rows.epsilon)
