"""Block conjugate gradients with an orthonormal basis of the residuals.

The residuals of a block soon point the same way, and the textbook recurrences then lose all
that the block had gained. So they are kept as ``basis @ mixture``, and the iteration runs on
the basis alone (A. A. Dubrulle, Retooling the method of block conjugate gradients, 2001).
Dependent columns only make the basis narrower, and unequal ones only show in the mixture.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import cast

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from optpc.errors import nonfinite_product
from optpc.linalg.arrays import Array, adjoint, column_inners
from optpc.linalg.cg import NEGATIVE_CURVATURE, ZERO_CURVATURE, Preconditioner, negative_curvature
from optpc.linalg.operators import Operator
from optpc.linalg.stopping import StoppingCriterion

# A Gram matrix cannot resolve a squared sine below this.
_DEPENDENT = 1e-14
# A basis vector whose square has shrunk this far in one step is solved, and the rest is noise.
_VANISHED = 1e-10
# Exact arithmetic needs n directions. After this many times n, a restart is the better hope.
_MOST_LAPS = 10


def whiten(gram: Array, squares: Array, tolerance: float) -> tuple[Array, Array]:
    """F and R with Fᴴ gram F = I and Rᴴ R ≈ gram, by Cholesky with pivoting.

    Directions whose square is below `tolerance`, in units of `squares`, are left out.
    """
    units = np.sqrt(np.where(squares > 0, squares, 1))
    scaled = gram / units / units[:, None]
    if not scaled.diagonal().real.max(initial=0) > tolerance:
        return gram[:, :0], gram[:0]
    pstrf, trtri = get_lapack_funcs(("pstrf", "trtri"), (scaled,))
    upper, order, rank, _ = pstrf(scaled, tol=tolerance)
    upper, order = np.triu(upper[:rank]), order - 1
    inverse, root = np.zeros((len(gram), rank), gram.dtype), np.empty_like(upper)
    inverse[order[:rank]] = trtri(upper[:, :rank])[0]
    root[:, order] = upper
    return inverse / units[:, None], root * units


def add_product(target: Array, block: Array, small: Array) -> Array:
    """target + block @ small, written over a row-major target."""
    (gemm,) = get_blas_funcs(("gemm",), (target,))
    return cast(Array, gemm(1.0, small.T, block.T, 1.0, target.T, overwrite_c=True).T)


def block_cg(
    operator: Operator,
    rhs: Array,
    criterion: StoppingCriterion,
    steps: int,
    preconditioner: Preconditioner,
    largest: float,
    observe: Callable[[Array, float], None],
) -> tuple[Array, Array]:
    """Solve M X = rhs in at most `steps` steps. Returns X and the steps of each column.

    Columns beyond those of the criterion only widen the search, and are not solved for.
    `largest` is about the norm of M. The preconditioner may be inexact, and returns a new
    array. `observe` sees each block of directions, and the least curvature among them.
    """
    shape = len(rhs), criterion.limits.shape[1]
    result, counts = np.zeros(shape, rhs.dtype), np.zeros(shape[1], int)
    active, solution = np.arange(shape[1]), np.zeros(shape, rhs.dtype)
    basis, mixture = rhs, np.eye(rhs.shape[1], shape[1], dtype=rhs.dtype)
    last: tuple[Array, Array, Array] | None = None
    searched = 0
    for step in range(steps + 1):
        gram = adjoint(basis) @ basis
        floor = _VANISHED if step else 0
        inverse, root = whiten(gram, np.maximum(gram.diagonal().real, floor), _DEPENDENT)
        basis, mixture = basis @ inverse, root @ mixture
        solved = _solved(basis, mixture, criterion.of(active))
        searched += basis.shape[1]
        if solved.all() or step == steps or searched > _MOST_LAPS * (len(rhs) + 10):
            break
        if solved.any():
            result[:, active[solved]] = solution[:, solved]
            active, mixture = active[~solved], mixture[:, ~solved]
            solution = np.ascontiguousarray(solution[:, ~solved])
        directions = preconditioner(basis)
        if last is not None:
            before, images, inverse = last
            overlap = adjoint(inverse) @ (adjoint(images) @ directions)
            directions = add_product(directions, before, -inverse @ overlap)
        images = operator.multiply(directions)
        counts[active] += 1
        inverse, flattest = _conjugate(directions, images, largest)
        if not inverse.size:
            break
        observe(directions, flattest)
        lengths = inverse @ (adjoint(inverse) @ (adjoint(directions) @ basis))
        solution = add_product(solution, directions, lengths @ mixture)
        basis = add_product(basis, images, -lengths)
        last = directions, images, inverse
    if len(active) == shape[1]:
        return solution, counts
    result[:, active] = solution
    return result, counts


def _solved(basis: Array, mixture: Array, criterion: StoppingCriterion) -> Array:
    """Which columns meet the criterion. The residuals are formed only if a sample says some may."""
    sample = np.s_[:: max(1, len(mixture.T) // 4)]
    if criterion.of(sample).excess(basis @ mixture[:, sample]).min() > 1 and len(mixture.T) >= 8:
        return np.zeros(mixture.shape[1], bool)
    return criterion.excess(basis @ mixture) <= 1


def _conjugate(directions: Array, images: Array, largest: float) -> tuple[Array, float]:
    """The combinations of the directions that are M-orthonormal, and their least curvature."""
    energies = adjoint(directions) @ images
    if not np.isfinite(energies).all():
        raise nonfinite_product()
    squares = largest * column_inners(directions, directions)
    inverse, root = whiten(energies, squares, ZERO_CURVATURE)
    if len(root) < len(energies):
        units = np.sqrt(np.where(squares > 0, squares, 1))
        if np.linalg.eigvalsh(energies / units / units[:, None])[0] < -NEGATIVE_CURVATURE:
            raise negative_curvature()
    reach = (squares @ np.abs(inverse) ** 2).max(initial=1)
    return inverse, 1 / reach
