"""A preconditioner M in the four forms in which PETSc asks for it."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple, cast

import numpy as np

from optpc.blocks import BlockDiagonal
from optpc.blocks.algebra import adjoints, blockwise, hermitian_form
from optpc.linalg.arrays import Array, scale_rows
from optpc.reductions.signs import jacobi_scales

Product = Callable[[Array, Array], object]
"""Writes the image of its first argument, a vector or columns, into its second."""


class Preconditioner(NamedTuple):
    """This rank's part of M, which is the right half times the left half."""

    whole: Product
    left: Product
    right: Product
    transposed: Product
    diagonal: Array | None = None
    """M as a vector, if it is diagonal."""
    kernel: Callable[[Any, Any], object] | None = None
    """`whole` with less overhead, for the buffers of two Vecs in double precision."""

    def after(self, phases: Array | None) -> Preconditioner:
        """M diag(phases)."""
        if phases is None:
            return self
        signs = _scaling(phases)
        return Preconditioner(
            _in_turn(signs, self.whole),
            _in_turn(signs, self.left),
            self.right,
            _in_turn(self.transposed, signs),
            None if self.diagonal is None else self.diagonal * phases,
        )


def from_scales(left: Array, right: Array) -> Preconditioner:
    whole = _scaling(diagonal := left * right)
    return Preconditioner(whole, _scaling(left), _scaling(right), whole, diagonal)


def from_diagonal(diagonal: Array) -> Preconditioner:
    """The halves are seldom asked for, so they are not kept."""
    whole = _scaling(diagonal)
    return Preconditioner(
        whole,
        lambda x, out: _scaling(diagonal / np.sqrt(np.abs(diagonal)))(x, out),
        lambda x, out: _scaling(np.sqrt(np.abs(diagonal)))(x, out),
        whole,
        diagonal,
    )


def from_factor(W: BlockDiagonal, sign: int = 1) -> Preconditioner:
    """sign W Wᴴ."""
    whole = partial(W.apply_gram, sign=sign)
    left = W.apply_adjoint if sign > 0 else _in_turn(W.apply_adjoint, np.negative)
    quick = W.kernel_product(sign)
    return Preconditioner(whole, left, W.apply, _conjugated(whole), kernel=quick)


def from_inverse(M: BlockDiagonal) -> Preconditioner:
    """M itself. Its right half is diagonal, and as large as Jacobi's."""

    @cache
    def scales() -> Array:
        return jacobi_scales(M.values[M.diagonal_places()])

    return Preconditioner(
        M.apply,
        _in_turn(M.apply, lambda x, out: _scaling(scales())(x, out)),
        lambda x, out: _scaling(1 / scales())(x, out),
        _conjugated(M.apply_adjoint),
        kernel=M.kernel_product(0),
    )


def on_the_right(W: BlockDiagonal) -> Preconditioner:
    return Preconditioner(W.apply, _copy, W.apply, _conjugated(W.apply_adjoint))


def on_the_left(W: BlockDiagonal) -> Preconditioner:
    """Wᴴ."""
    return Preconditioner(W.apply_adjoint, W.apply_adjoint, _copy, _conjugated(W.apply))


def hermitian_root(W: BlockDiagonal) -> Preconditioner:
    """The root of W Wᴴ. CGNE applies M and its transpose, and takes the latter for the adjoint."""
    root = hermitian_form(W).apply
    return Preconditioner(root, _copy, root, root)


def absolute_value(M: BlockDiagonal) -> Preconditioner:
    """The positive definite matrix that takes the place of an indefinite M under MINRES."""

    def absolute(stack: Array) -> Array:
        # With a unit diagonal, the units of the unknowns do not matter.
        scales = jacobi_scales(stack.diagonal(0, 1, 2))
        units = scales[:, :, None] * scales[:, None]
        vectors, values, _ = np.linalg.svd(units * stack)
        return cast(Array, (vectors * values[:, None]) @ adjoints(vectors) / units)

    return from_inverse(blockwise(absolute, M))


def _copy(x: Array, out: Array) -> None:
    out[...] = x


def _scaling(scales: Array) -> Product:
    return lambda x, out: _copy(scale_rows(scales, x), out)


def _in_turn(first: Product, second: Product) -> Product:
    def product(x: Array, out: Array) -> None:
        first(x, out)
        second(out, out)

    return product


def _conjugated(product: Callable[[Array], Array]) -> Product:
    return lambda x, out: _copy(product(x.conj()).conj(), out)
