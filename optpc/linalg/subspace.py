"""A subspace of a few dimensions on each connected piece of a matrix's graph."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import cast

import numpy as np
import scipy.linalg as sl
import scipy.sparse as sp

from optpc.linalg.arrays import (
    Array,
    DenseOrSparse,
    adjoint,
    empty_block,
    inner,
    row_norms,
    scale_rows,
    squared_row_norms,
)
from optpc.linalg.operators import ALONE, Operator, Processes

# A Gram matrix cannot tell an eigenvalue below this share of its largest from zero.
_DEPENDENT = 1e-14


class Subspace:
    """The span of the columns of `vectors`, each cut into its parts on the pieces.

    `pieces` labels the rows from 0, and None stands for a single piece. So the constants on ten
    thousand components take one column. A part may be zero, where a piece has fewer dimensions
    than another. With several processes there is one piece, and every method is collective.
    """

    def __init__(
        self, vectors: Array, pieces: Array | None = None, processes: Processes = ALONE
    ) -> None:
        self.vectors, self.pieces, self.processes = np.ascontiguousarray(vectors), pieces, processes
        self.width = vectors.shape[1]
        self.piece_count = 1 if pieces is None else int(pieces.max()) + 1

    def _like(self, vectors: Array) -> Subspace:
        return Subspace(vectors, self.pieces, self.processes)

    @cached_property
    def _parts(self) -> DenseOrSparse:
        """A matrix with a column for each part."""
        if self.pieces is None:
            return self.vectors
        rows, width = self.vectors.shape
        columns = (self.pieces[:, None] * width + np.arange(width)).ravel()
        starts = np.arange(0, rows * width + 1, width)
        shape = rows, self.piece_count * width
        return sp.csr_array((self.vectors.ravel(), columns, starts), shape=shape)

    @cached_property
    def _adjoint_parts(self) -> DenseOrSparse:
        return adjoint(self._parts)

    def inner(self, block: Array) -> Array:
        """Partᴴ block, indexed by the piece, the part and, unless it is a vector, the column."""
        products = self.processes.sum(self._adjoint_parts @ block)
        return cast(Array, products.reshape(self.piece_count, self.width, *block.shape[1:]))

    def combine(self, coefficients: Array) -> Array:
        """The adjoint of `inner`."""
        return cast(Array, self._parts.dot(coefficients.reshape(-1, *coefficients.shape[2:])))

    def add_to(self, block: Array, coefficients: Array) -> Array:
        """block + `combine(coefficients)`. It may be written over the block."""
        if self.pieces is not None or block.ndim == 1 or not len(block):
            return block + self.combine(coefficients)
        # NumPy would first make the product, and is slow at that for a thin block.
        (gemm,) = sl.get_blas_funcs(("gemm",), (self.vectors, block))
        total = gemm(1.0, coefficients[0].T, self.vectors.T, 1.0, block.T, overwrite_c=True)
        return cast(Array, total.T)

    def totals(self, block: Array) -> Array:
        """The sums of a block's columns over each piece."""
        return self._like(np.ones((len(block), 1))).inner(block)[:, 0]

    @cached_property
    def nonzero(self) -> Array:
        """Which parts are not zero, indexed by the piece and the part."""
        return self.totals(np.abs(self.vectors)) > 0

    @property
    def dimension(self) -> int:
        """That of the subspace, if the parts that are not zero are independent."""
        return int(self.nonzero.sum())

    def orthonormal(self) -> Subspace:
        """A basis of orthonormal parts, and of zeros in place of any that are dependent."""
        peak = self.processes.max(float(np.abs(self.vectors).max(initial=0)))
        basis = self._like(self.vectors / (peak or 1))
        # The second pass repairs what the Gram matrix of the first has lost.
        for _ in range(2 if self.width > 1 else 1):
            basis = self._like(basis.combine(_whitening(basis.inner(basis.vectors))))
        return basis

    def scaled(self, scale: Array) -> Subspace:
        return self._like(scale_rows(scale, self.vectors))

    # The rest is for an orthonormal basis.

    def removed_from(self, block: Array) -> Array:
        """The block less its orthogonal projection on the subspace."""
        return self.add_to(_copy(block, self.vectors), -self.inner(block))

    def ritz_pairs(self, operator: Operator) -> tuple[Array, Subspace]:
        """The rising Ritz values on each piece, with inf for zero parts, and the Ritz vectors."""
        projected, nonzero = self.inner(operator.multiply(self.vectors)), self.nonzero
        # This sends the zero parts to the end, and keeps them apart from the others.
        beyond = 2 * self.width * np.abs(projected).max() or 1.0
        values, rotations = np.linalg.eigh(projected + _diagonals(beyond * ~nonzero))
        is_zero = np.arange(self.width) >= nonzero.sum(axis=1)[:, None]
        vectors = self.combine(rotations * ~is_zero[:, None])
        return np.where(is_zero, np.inf, values), self._like(vectors)

    def selected(self, chosen: Array) -> Subspace:
        """The parts that a mask like `nonzero` selects."""
        vectors = self.vectors * (chosen if self.pieces is None else chosen[self.pieces])
        return self._like(vectors[:, chosen.any(axis=0)])

    def compact(self) -> Subspace:
        """The same basis as a single piece, if that takes few more columns: BLAS is quicker."""
        if self.pieces is None or self.dimension > 2 * self.width:
            return self
        return Subspace(self._parts[:, np.flatnonzero(self.nonzero)].toarray())

    def pivots(self) -> Array:
        """A row for each dimension, on which the basis is far from singular. One process only."""
        if self.pieces is None:
            return cast(Array, sl.qr(self.vectors.T, mode="r", pivoting=True)[1][: self.dimension])
        # The same QR with pivoting, on all pieces at once.
        rest, pivots, dimensions = self.vectors.copy(), [], self.nonzero.sum(axis=1)
        lasts = np.cumsum(np.bincount(self.pieces)) - 1
        for step in range(dimensions.max()):
            longest = np.lexsort((squared_row_norms(rest), self.pieces))[lasts]
            pivots.append(longest[dimensions > step])
            lengths = row_norms(rest[longest])
            unit = (rest[longest] / np.where(lengths > 0, lengths, 1)[:, None])[self.pieces]
            rest -= np.einsum("ij,ij->i", rest, unit.conj())[:, None] * unit
        return np.concatenate(pivots)


class Projection:
    """P = I - N inv(Nᴴ W N) Nᴴ W, which removes a subspace N in the inner product of the weights W.

    The basis should be orthonormal, so that the Gram matrix is no worse than the weights.
    """

    def __init__(self, subspace: Subspace, weights: Array) -> None:
        self._plain, self._weighted = subspace, subspace.scaled(weights)
        self._solve = _solver(self._weighted.inner(subspace.vectors))

    def __call__(self, block: Array, *, overwrite: bool = False) -> Array:
        along = self._coefficients(self._weighted, block)
        return self._plain.add_to(block if overwrite else _copy(block, along), -along)

    def adjoint(self, block: Array) -> Array:
        along = self._coefficients(self._plain, block)
        return self._weighted.add_to(_copy(block, along), -along)

    def lift(self, image: Array, block: Array, amount: float) -> Array:
        """image + amount W (I - P) block. It may be written over the image."""
        return self._weighted.add_to(image, amount * self._coefficients(self._weighted, block))

    def squared_length(self, block: Array) -> float:
        """That of (I - P) block, in the inner product of the weights."""
        products = self._weighted.inner(block if block.ndim > 1 else block[:, None])
        return abs(inner(products, self._solve(products)))

    def _coefficients(self, basis: Subspace, block: Array) -> Array:
        products = basis.inner(block)
        return self._solve(products) if block.ndim > 1 else self._solve(products[..., None])[..., 0]


def _copy(block: Array, other: Array) -> Array:
    copy = empty_block(block.shape, np.result_type(block, other))
    copy[...] = block
    return copy


def _whitening(grams: Array) -> Array:
    """For each Gram matrix G, a T such that Tᴴ G T is diagonal, with ones and zeros."""
    lengths = np.sqrt(np.einsum("kii->ki", grams).real)
    units = np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > 0)[:, :, None]
    if grams.shape[1] == 1:
        return cast(Array, units)
    values, vectors = np.linalg.eigh(units * grams * _adjoints(units))
    kept = values > _DEPENDENT * grams.shape[1] * values[:, -1:]
    return cast(Array, units * vectors * (kept / np.sqrt(np.where(kept, values, 1)))[:, None])


def _solver(grams: Array) -> Callable[[Array], Array]:
    """Solves with each Gram matrix. Zero or dependent parts need the dearer eigenvectors."""
    if len(grams) == 1 and grams.shape[1] > 1:
        with suppress(np.linalg.LinAlgError):
            factor = sl.cho_factor(grams[0], check_finite=False)
            return lambda rhs: sl.cho_solve(factor, rhs[0], check_finite=False)[None]
    whitening = _whitening(grams)
    return lambda rhs: whitening @ (_adjoints(whitening) @ rhs)


def _adjoints(stack: Array) -> Array:
    return stack.conj().swapaxes(1, 2)


def _diagonals(rows: Array) -> Array:
    return rows[:, :, None] * np.eye(rows.shape[1])
