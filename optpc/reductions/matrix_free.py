"""A `LinearOperator`, which is used through its products alone."""

from __future__ import annotations

from collections.abc import Callable
from math import inf
from typing import Any, cast

import numpy as np

from optpc import validation
from optpc.errors import NotPositiveDefiniteError
from optpc.linalg.arrays import Array
from optpc.linalg.diagonal import estimate_diagonal
from optpc.linalg.memory import fits
from optpc.linalg.operators import Operator, ProductOperator
from optpc.methods import require_method
from optpc.methods.support.run import Run
from optpc.options import Options
from optpc.products import Products, scaled_inverse
from optpc.reductions.base import ColumnReduction, Reduction, pose
from optpc.reductions.dense import DENSE_COPIES
from optpc.reductions.semidefinite import reduce_semidefinite

# Beyond this, or its reciprocal, the squares in Aᴴ A come near the end of the range.
_MOST_MAGNITUDE = 1e50
# Without rounding, Lanczos ends after n steps. With it, and no inverse, it can take millions.
_STEPS_PER_COLUMN, _LEAST_STEPS = 5, 2500
_MOST_ENTRIES_READ_INSTEAD = 25_000_000


class SlowerThanReadingError(Exception):
    """The low end has cost several times the products that reading the entries would."""


def reduce_matrix_free(A: Products, options: Options, run: Run) -> Reduction:
    _require_supported(A.shape, options)
    mirrored, gram = options.side == "left", options.side != "symmetric"
    A, shift = (A.adjoint if mirrored else A), float(options.shift or 0)
    m, n = A.shape
    require_method(options.method, "right" if gram else "symmetric", "a LinearOperator")

    unit = _magnitude(A, shift) if gram else 1.0
    shift = shift / unit / unit
    products_left = inf

    def product(block: Array) -> Array:
        """M times the block, over the square of `unit`."""
        nonlocal products_left
        if (products_left := products_left - 1) < 0:
            raise SlowerThanReadingError
        image = A @ block
        if gram:
            image = A.adjoint @ image if unit == 1 else A.adjoint @ (image / unit) / unit
        return image + shift * block if shift else image

    if options.diagonal is None:
        diagonal = estimate_diagonal(product, n, A.dtype, run.rng)
    else:
        diagonal = _given_diagonal(options.diagonal, n) / unit / unit + shift
    active = _nonempty(product, diagonal, run.rng)
    baseline = validation.positive_diagonal(np.where(active, diagonal, 1))[active] ** -0.5
    operator = ProductOperator(_restricted(product, active), baseline, A.dtype)
    baseline = validation.require_in_range(baseline / unit)
    _require_hermitian(operator, A.asymmetry, run.rng, gram=gram)
    operator.approximate_inverse = scaled_inverse(options.inverse, baseline, active)

    side = "right" if gram else options.side
    nullspace = None if options.nullspace is None else validation.as_columns(options.nullspace, n)
    try:
        if nullspace is not None or (m < len(baseline) and not shift):
            raise NotPositiveDefiniteError("it has a null space")
        products_left = _patience(A, options)
        try:
            problem = pose(operator, side, run)
        finally:
            products_left = inf
        reduction = ColumnReduction(problem, baseline, m, active)
    except NotPositiveDefiniteError:
        reduction = reduce_semidefinite(
            operator,
            baseline,
            run,
            nullspace=None if nullspace is None else nullspace[active],
            side=side,
            rows=m,
            active=active,
            noise=A.asymmetry,
        )
    reduction.mirrored, reduction.shift = mirrored, float(options.shift or 0)
    return reduction


def _patience(A: Products, options: Options) -> float:
    """How many products the baseline's condition number may take."""
    m, n = A.shape
    readable = m * n <= _MOST_ENTRIES_READ_INSTEAD and fits(DENSE_COPIES * m * n * A.dtype.itemsize)
    if options.inverse is not None or not readable:
        return inf
    return max(_STEPS_PER_COLUMN * n, _LEAST_STEPS)


def _magnitude(A: Products, shift: float) -> float:
    """What to divide A by, so that its Gram matrix neither overflows nor underflows."""
    probe = np.sin(np.arange(1, A.shape[1] + 1) ** 1.5)
    size = max(float(np.abs(A @ probe).max()), shift**0.5)
    return 1.0 if size == 0 or 1 / _MOST_MAGNITUDE < size < _MOST_MAGNITUDE else size


def _require_supported(shape: tuple[int, int], options: Options) -> None:
    m, n = shape
    if options.side == "symmetric":
        validation.require_square(shape)
    elif options.side == "both" or (options.side == "left" and m >= n):
        raise ValueError(
            f'side="{options.side}" needs the entries of this {m} x {n} A. Pass an array or a '
            'sparse matrix. A LinearOperator takes "symmetric", "right", and if it is wide "left".'
        )
    if options.shift == "auto":
        raise ValueError('shift="auto" needs the entries of A. Pass the shift as a number.')


def _given_diagonal(given: Any, n: int) -> Array:
    diagonal = np.asarray(given)
    if diagonal.dtype.kind not in "iufc" or diagonal.shape != (n,):
        raise ValueError(
            f"diagonal= has the shape {diagonal.shape} and the type {diagonal.dtype}. Pass {n} "
            'numbers: the diagonal of A, or for side="right" the squared norms of its columns.'
        )
    if not (finite := np.isfinite(diagonal)).all():
        i = int(finite.argmin())
        raise ValueError(f"diagonal[{i}] is {diagonal[i]}. Pass finite numbers, or no diagonal=.")
    return diagonal.real.astype(float)


def _nonempty(
    product: Callable[[Array], Array], diagonal: Array, rng: np.random.Generator
) -> Array:
    """A zero on the diagonal is no error if its whole row is zero."""
    active = diagonal != 0
    if not active.all():
        active |= product(rng.standard_normal(len(diagonal))) != 0
        validation.require_nonzero(active)
    return cast(Array, active)


def _restricted(product: Callable[[Array], Array], active: Array) -> Callable[[Array], Array]:
    def on_active(block: Array) -> Array:
        whole = np.zeros((len(active), *block.shape[1:]), block.dtype)
        whole[active] = block
        return product(whole)[active]

    return product if active.all() else on_active


def _require_hermitian(
    operator: Operator, allowed: float, rng: np.random.Generator, *, gram: bool
) -> None:
    probes = operator.random(rng, 4)
    images = operator.multiply(probes)
    small = probes.conj().T @ images
    # Each entry is a sum of n random terms, about as large as the norm of an image.
    skew = np.abs(small - small.conj().T).max() / np.linalg.norm(images)
    if skew > allowed:
        raise ValueError(
            f"A.rmatvec is not the adjoint of A.matvec: they differ by about {skew:.1g}. It must "
            "multiply by the conjugate transpose."
            if gram
            else f"A is not Hermitian (symmetric): scaled, it differs from its adjoint by about "
            f'{skew:.1g}. Use side="right" for a nonsymmetric operator.'
        )
