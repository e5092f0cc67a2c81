"""What a certificate proves of a stored matrix, for every side, shape and rank."""

from __future__ import annotations

from math import inf, sqrt

import numpy as np
import scipy.linalg as sl
from scipy.sparse.linalg import lsqr

from optpc.certificate import Certificate, least, lower_bound, semidefinite_bound, total
from optpc.linalg.arrays import Array, adjoint, densified, inner, scale_rows
from optpc.linalg.dense import triangular_factor
from optpc.matrices import Matrix, StoredMatrix
from optpc.reductions.deflate import svd_is_affordable
from optpc.reductions.posing.on_range import OnRange
from optpc.reductions.posing.range_certificate import bound_in_range
from optpc.reductions.posing.reduced import Reduced
from optpc.reductions.posing.semidefinite import BaselineOnly
from optpc.reductions.shift import shifted
from optpc.scaling import Scaling


class MalformedError(ValueError):
    """The certificate cannot be one of this matrix."""


def proven_bound(A: StoredMatrix, scaling: Scaling, reduced: Reduced) -> float:
    """A is shifted already, and for side "left" it is the adjoint of the user's."""
    proof, side, rank = scaling.certificate, scaling.side, reduced.rank
    if side == "symmetric" and rank is None:
        # A null space that was given may be beyond our search. This bound does not need it.
        rank = None if scaling.rank is None else 0
    if proof is None or rank is None:
        return 1.0
    matrix, (m, n) = A.entries, A.shape
    rows, columns = (int(part.nonempty_rows().sum()) for part in (A, A.adjoint))
    if side == "symmetric":
        require_rows(proof, n)
        if rank < columns:
            return semidefinite_bound(matrix.__matmul__, proof)
        return lower_bound(matrix.__matmul__, side, proof)
    if side == "both":
        tall = adjoint(matrix) if reduced.chain.transposed else matrix
        require_rows(proof, tall.shape[1])
        if rank < min(rows, columns):
            return 1.0
        # Mass on an empty column can only lower the least ratio.
        return lower_bound(tall.__matmul__, side, proof)
    stand_in = reduced.chain.stands_for is not None
    if rank == columns and (stand_in or m > n or (m == n and side == "right")):
        require_rows(proof, n)
        return lower_bound(matrix.__matmul__, "right", proof)
    if stand_in:
        require_rows(proof, n)
        proof = Certificate(matrix @ proof.low, matrix @ proof.high)
    require_rows(proof, m)
    flipped = adjoint(matrix)
    bound = total(proof.low, proof.high) * least(flipped @ proof.high, flipped @ proof.low)
    if not 1 < bound < inf:
        return 1.0
    if isinstance(reduced, OnRange):
        return max(1.0, bound * _share_by_solving(A, proof.low, reduced))
    return max(1.0, bound * _share_in_range(A, proof.low, rank))


def singular_operator_bound(scaling: Scaling, reduced: BaselineOnly) -> float:
    """`proven_bound` for a singular matrix without entries."""
    proof, A = scaling.certificate, reduced.chain.described
    A = A.adjoint if scaling.side == "left" else A
    A = shifted(A, scaling.shift, gram=scaling.side != "symmetric")
    if proof is None or any(block.shape[:-1] != (A.rows,) for block in (proof.low, proof.high)):
        return 1.0
    if scaling.side == "symmetric":
        return semidefinite_bound(A.multiply, proof)
    if not isinstance(reduced, OnRange) or (bound := bound_in_range(A, proof)) <= 1:
        return 1.0
    return max(1.0, bound * _share_by_solving(A, proof.low, reduced))


def require_rows(proof: Certificate, rows: int) -> None:
    for block in (proof.low, proof.high):
        if block.ndim != 2 or len(block) != rows or not block.size:
            raise MalformedError(f"the certificate has the shape {block.shape}, for {rows} rows")
        if not np.isfinite(block).all():
            raise MalformedError("the certificate has NaN or inf")


def _share_by_solving(A: Matrix, block: Array, reduced: OnRange) -> float:
    """`_share_in_range` from below: the cosine between the block and its least-squares fit."""
    chain, units, block = reduced.chain, reduced.units[1], block / np.abs(block).max()
    rhs = scale_rows(units, chain.restrict(A.multiply_adjoint(block)))
    fit = A.multiply(chain.extend(scale_rows(units, reduced.problem.solution(rhs))))
    return inner(block, fit) / sqrt(inner(block, block) * inner(fit, fit) or inf)


def _share_in_range(A: StoredMatrix, block: Array, rank: int) -> float:
    """‖P block‖ / ‖block‖ for the projection P on the range. The rest of U proves nothing."""
    rows, norms = A.nonempty_rows(), A.column_norms()
    core = A.restricted(rows, norms > 0).scaled(None, 1 / norms[norms > 0]).entries
    block = block / np.abs(block).max()
    inside, (m, n) = block[rows], core.shape
    if rank < m and svd_is_affordable(max(m, n), min(m, n), core.dtype):
        root = triangular_factor(core) if m >= n else densified(core)
        _, values, vectors = sl.svd(root, full_matrices=False, lapack_driver="gesvd")
        inside = vectors[:rank] @ (adjoint(core) @ inside) / values[:rank, None]
    elif rank < m:
        # LSQR approaches the projection from below, so stopping early errs on the safe side.
        inside = np.column_stack([core @ lsqr(core, b, atol=1e-12, btol=0)[0] for b in inside.T])
    return min(1.0, total(inside, block))
