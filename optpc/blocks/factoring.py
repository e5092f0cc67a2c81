"""Block Jacobi: the inverses of the diagonal blocks, and what becomes of blocks that have none."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from optpc.blocks.block_diagonal import BlockDiagonal, Tiles
from optpc.blocks.extraction import diagonal_blocks, gram_blocks, require_fit
from optpc.blocks.groups import Groups
from optpc.blocks.rows import Rows
from optpc.linalg import kernels
from optpc.linalg.arrays import Array, DenseOrSparse, scale_rows

# A block whose inverse exceeds Jacobi by more than this counts as singular. Up to here, a factor
# that is rounded to 21 bits still leaves the block a condition number near one.
_MOST_GROWTH = 1e11
# The same for the entries of an inverse that depend on the units of the rows and columns.
_MOST_ENTRY = 1e14
# A pivot this far below zero, relative to the diagonal, is not the rounding of a singular block.
_NEGATIVE_PIVOT = -1e-3
_TINY = float(np.finfo(float).tiny)


@dataclass(frozen=True)
class BlockJacobi:
    """M, the inverse of the diagonal blocks of a matrix.

    If `sign` is 1 or -1, `blocks` is an upper triangular W and M = sign W Wᴴ, which no rounding
    of W can make indefinite or unsymmetric. If it is 0, `blocks` is M. `split` counts the unknowns
    that were taken out of bad blocks and left to Jacobi. `indefinite` says that a block proved a
    Hermitian matrix indefinite, although its diagonal has one sign.
    """

    blocks: BlockDiagonal
    sign: int
    split: int = 0
    indefinite: bool = False

    @property
    def groups(self) -> Groups:
        return self.blocks.groups

    @property
    def factor(self) -> BlockDiagonal | None:
        return self.blocks if self.sign else None

    @cached_property
    def diagonal(self) -> Array | None:
        """M as a vector, if it is plain Jacobi."""
        if self.groups.largest > 1:
            return None
        values = self.blocks.values[self.groups.labels]
        return self.sign * values.real**2 if self.sign else values

    def apply(self, x: Array, out: Array | None = None) -> Array:
        """M x, for a vector or for an array with one row for each unknown. `out` may be x."""
        if self.diagonal is not None:
            return np.multiply(self.diagonal, x.T, None if out is None else out.T).T
        return self.blocks.apply_gram(x, out, self.sign) if self.sign else self.blocks.apply(x, out)

    def vector_product(self) -> Callable[[Array], Array]:
        """`apply` with the least overhead, for a vector of doubles of the right length."""
        if self.diagonal is not None:
            return partial(np.multiply, self.diagonal)
        return self.blocks.vector_product(self.sign)

    def apply_adjoint(self, x: Array, out: Array | None = None) -> Array:
        """Mᴴ x."""
        return self.apply(x, out) if self.sign else self.blocks.apply_adjoint(x, out)


def jacobi(diagonal: Array, *, hermitian: bool) -> BlockJacobi:
    """Plain Jacobi. As in PETSc a zero counts as one, or as minus one among negative entries."""
    sign = diagonal_sign(diagonal) if hermitian else 0
    sizes = np.abs(diagonal)
    values = np.sqrt(sizes) if sign else diagonal
    values = 1 / np.where(sizes >= _TINY, values, 1.0)
    return BlockJacobi(BlockDiagonal(Groups.singletons(len(values)), values, triangular=True), sign)


def block_jacobi(
    A: DenseOrSparse | Rows,
    groups: Groups,
    *,
    hermitian: bool = True,
    least_squares: bool = False,
    shift: float = 0.0,
    exact: bool = False,
) -> BlockJacobi:
    """The inverse of the diagonal blocks of A, or with `least_squares` of Aᴴ A + shift I.

    M is definite wherever Jacobi is, and always finite. `exact` is for groups that the user chose:
    nothing is rounded, and the inverse of a block may have other signs than Jacobi.
    """
    rows = Rows.of(A)
    require_fit(rows, groups, square=not least_squares)
    if groups.largest <= 1:
        diagonal = rows.squared_column_norms + shift if least_squares else rows.diagonal
        return jacobi(diagonal, hermitian=hermitian or least_squares)
    gram = gram_blocks(rows, groups, shift) if least_squares else None
    sign = 1 if least_squares else diagonal_sign(rows.diagonal) if hermitian else 0
    growth = min(_MOST_GROWTH, 0.01 / rows.epsilon ** (2 if least_squares else 1))
    if kernels.native is None:
        blocks = diagonal_blocks(rows, groups) if gram is None else gram
        with np.errstate(all="ignore"):
            return _factor_in_numpy(blocks, sign, growth, same_signs=not exact)
    tiles = Tiles(groups, rows.dtype, triangular=bool(sign), compact=bool(sign) and not exact)
    source: Any = (rows.for_kernel, groups.place) if gram is None else gram.values
    split, negative = kernels.native.fill_tiles(tiles.for_kernel, source, sign, growth, not exact)
    return BlockJacobi(BlockDiagonal.from_tiles(groups, tiles), sign, split, negative > 0)


def diagonal_sign(diagonal: Array) -> int:
    """The sign that the diagonal of a Hermitian matrix has throughout, or 0."""
    real = diagonal.real
    return 1 if real.min(initial=0) >= 0 else -1 if real.max() <= 0 else 0


def _factor_in_numpy(
    blocks: BlockDiagonal, sign: int, growth: float, *, same_signs: bool
) -> BlockJacobi:
    stacks, split, indefinite = [], 0, False
    for stack in blocks.stacks():
        sizes = np.abs(stack.diagonal(0, 1, 2))
        scale = np.where(sizes >= _TINY, sizes, 1.0) ** -0.5
        unit = scale[:, :, None] * stack * scale[:, None]
        if sign:
            W, dropped, negative = _inverse_cholesky(sign * unit, growth)
            stacks.append(scale[:, :, None] * W)
            indefinite |= negative
        else:
            inverse, dropped = _invert(unit, scale, growth, same_signs=same_signs)
            stacks.append(inverse)
        split += dropped if stack.shape[1] > 1 else 0
    inverses = BlockDiagonal.from_stacks(blocks.groups, stacks, triangular=bool(sign))
    return BlockJacobi(inverses, sign, split, indefinite)


def _inverse_cholesky(unit: Array, growth: float) -> tuple[Array, int, bool]:
    """inv(R) with Rᴴ R = unit for a stack, without the unknowns that would spoil a block."""
    size = unit.shape[1]
    try:
        W = np.triu(np.linalg.inv(np.linalg.cholesky(unit).conj().swapaxes(1, 2)))
        doubtful = ~((np.abs(W) ** 2).sum(axis=1) <= growth).all(axis=1)
    except np.linalg.LinAlgError:
        W, doubtful = np.empty_like(unit), np.ones(len(unit), bool)
    if not doubtful.any():
        return W, 0, False
    unit = unit[doubtful]
    R, V = np.zeros((2, *unit.shape), unit.dtype)
    dropped, negative = 0, False
    for j in range(size):
        above = R[:, :j, j]
        row = unit[:, j, j:] - (above.conj()[:, None] @ R[:, :j, j:])[:, 0]
        pivot = row[:, 0].real
        column = np.ones((len(unit), j + 1), unit.dtype)
        column[:, :j] = -(V[:, :j, :j] @ above[:, :, None])[:, :, 0]
        kept = (np.abs(column) ** 2).sum(axis=1) <= growth * pivot
        reciprocal = pivot[kept] ** -0.5
        R[kept, j, j:] = scale_rows(reciprocal, row[kept])
        V[kept, : j + 1, j] = scale_rows(reciprocal, column[kept])
        V[~kept, j, j] = 1
        spoiling = ~kept & (unit[:, j, j].real > 0.5)
        dropped += int(spoiling.sum())
        negative |= bool((pivot[spoiling] < _NEGATIVE_PIVOT).any())
    W[doubtful] = V
    return W, dropped, negative


def _invert(unit: Array, scale: Array, growth: float, *, same_signs: bool) -> tuple[Array, int]:
    """The inverses of a stack, scaled back, with Jacobi in place of the nearly singular."""
    identity, phases = np.eye(unit.shape[1]), unit.diagonal(0, 1, 2)
    sound = np.isfinite(np.linalg.slogdet(unit)[1])
    inverse = np.linalg.inv(np.where(sound[:, None, None], unit, identity))
    diagonal = inverse.diagonal(0, 1, 2)
    sound &= (np.abs(diagonal) <= growth).all(axis=1)
    sound &= (np.abs(inverse) <= _MOST_ENTRY).all(axis=(1, 2))
    if same_signs:
        sound &= ((diagonal * phases).real > 0).all(axis=1)
    inverse = scale[:, :, None] * inverse * scale[:, None]
    sound &= np.isfinite(inverse).all(axis=(1, 2))
    fallback = scale**2 / np.where(np.abs(phases) > 0.5, phases, 1)
    inverse[~sound] = fallback[~sound, None] * identity
    return inverse, int((~sound).sum()) * unit.shape[1]
