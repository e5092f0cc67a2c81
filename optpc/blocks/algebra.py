"""Arithmetic on block-diagonal matrices, in one batch for each size of block."""

from __future__ import annotations

from collections.abc import Callable
from typing import cast

import numpy as np

from optpc.blocks import BlockDiagonal, Groups
from optpc.errors import NotPositiveDefiniteError
from optpc.linalg.arrays import Array


def blockwise(function: Callable[..., Array], *matrices: BlockDiagonal) -> BlockDiagonal:
    """The matrix whose blocks `function` makes from stacks of the blocks of these."""
    stacks = zip(*(matrix.stacks() for matrix in matrices), strict=True)
    return BlockDiagonal.from_stacks(matrices[0].groups, (function(*each) for each in stacks))


def adjoints(stack: Array) -> Array:
    return stack.conj().swapaxes(1, 2)


def adjoint_of(matrix: BlockDiagonal) -> BlockDiagonal:
    return blockwise(adjoints, matrix)


def inverse_of(matrix: BlockDiagonal) -> BlockDiagonal:
    return blockwise(np.linalg.inv, matrix)


def from_diagonal(groups: Groups, diagonal: Array) -> BlockDiagonal:
    stacks = (diagonal[rows][:, :, None] * np.eye(rows.shape[1]) for _, rows in groups.by_size)
    return BlockDiagonal.from_stacks(groups, stacks)


def cholesky_of(matrix: BlockDiagonal) -> BlockDiagonal:
    """The upper triangular R with Rᴴ R = matrix."""
    try:
        return blockwise(lambda stack: adjoints(np.linalg.cholesky(stack)), matrix)
    except np.linalg.LinAlgError:
        raise NotPositiveDefiniteError("one of its diagonal blocks is singular") from None


def column_factors(matrix: Array, groups: Groups) -> BlockDiagonal:
    """`cholesky_of` the diagonal blocks of matrixᴴ matrix, without squaring their condition."""
    stacks = (
        cast(Array, np.linalg.qr(matrix[:, columns].swapaxes(0, 1), mode="r"))
        for _, columns in groups.by_size
    )
    return BlockDiagonal.from_stacks(groups, stacks)


def triangular_form(scaling: BlockDiagonal) -> BlockDiagonal:
    """The upper triangular W with a positive diagonal and W Wᴴ = S Sᴴ.

    It differs from S by a unitary factor, so it scales as well, at half the work.
    """

    def upper(stack: Array) -> Array:
        # With the order of the unknowns reversed, an RQ factorisation is a QR factorisation.
        factor = adjoints(cast(Array, np.linalg.qr(adjoints(stack[:, ::-1]), mode="r")))
        signs = np.sign(factor.diagonal(0, 1, 2).real)
        return cast(Array, (factor * signs[:, None, :])[:, ::-1, ::-1])

    return BlockDiagonal(scaling.groups, blockwise(upper, scaling).values, triangular=True)


def hermitian_form(scaling: BlockDiagonal) -> BlockDiagonal:
    """The positive definite H with H H = S Sᴴ."""

    def root(stack: Array) -> Array:
        vectors, values, _ = np.linalg.svd(stack)
        return cast(Array, (vectors * values[:, None, :]) @ adjoints(vectors))

    return blockwise(root, scaling)


def factor_fault(factor: BlockDiagonal) -> str:
    """What keeps the matrix from being a `triangular_form`, or "" if nothing does."""
    diagonal = factor.values[factor.diagonal_places()]
    if not np.isfinite(factor.values).all():
        return "a block has NaN or inf"
    if not ((diagonal.real > 0) & (diagonal.imag == 0)).all():
        return "a block's diagonal is not positive"
    return "a block is not upper triangular" * any(np.tril(s, -1).any() for s in factor.stacks())


def excess(roots: BlockDiagonal, low: Array, high: Array) -> float:
    """Σ tr(Rᴴ R E) over the blocks, for the least E ⪰ 0 with E ⪰ V Vᴴ - U Uᴴ on each."""
    total = 0.0
    for root, (_, rows) in zip(roots.stacks(), roots.groups.by_size, strict=True):
        U, V = root @ low[rows], root @ high[rows]
        # In the basis of U's singular vectors, the squares of the long rows spare the short ones.
        basis = adjoints(np.linalg.eigh(U @ adjoints(U))[1][:, :, ::-1])
        U, V = basis @ U, basis @ V
        total += float(np.linalg.eigvalsh(V @ adjoints(V) - U @ adjoints(U)).clip(0).sum())
    return total
