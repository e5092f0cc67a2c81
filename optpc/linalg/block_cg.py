"""Block conjugate gradients with an orthonormal basis of the residuals.

The method is that of D. P. O'Leary, The block conjugate gradient algorithm and related methods,
1980. Its residuals soon become nearly dependent, which makes the recurrences unstable. So they
are kept as ``basis @ coefficients``, and the iteration runs on the basis alone (A. A. Dubrulle,
Retooling the method of block conjugate gradients, 2001). Dependent columns then only make the
basis narrower, and the sizes of the columns do not matter.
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
# A direction with less curvature than this share of the largest lies in the null space.
_NULL, _STEPS_PAST_NULL = 1e-12, 8
# Exact arithmetic needs n directions. After this many times n, the caller had better restart.
_MOST_DIRECTIONS_PER_ROW = 10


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
    observe: Callable[[Array, float], None] = lambda directions, curvature: None,
) -> tuple[Array, Array]:
    """Solve M X = rhs on one process, in at most `steps` steps. Returns X and the counts.

    Columns beyond those of the criterion only widen the search, and are not solved for.
    `largest` is about the norm of M. The preconditioner may be inexact, and returns a new
    array. `observe` sees each block of directions, and the least curvature among them.
    """
    shape = len(rhs), criterion.limits.shape[1]
    result, counts = np.zeros(shape, rhs.dtype), np.zeros(shape[1], int)
    active, solution = np.arange(shape[1]), np.zeros(shape, rhs.dtype)
    basis, coefficients = rhs, np.eye(rhs.shape[1], shape[1], dtype=rhs.dtype)
    last: tuple[Array, Array, Array] | None = None
    allowance = _MOST_DIRECTIONS_PER_ROW * (len(rhs) + 10)
    for step in range(steps + 1):
        solved = _solved(basis, coefficients, criterion.of(active))
        if solved.all() or step == steps:
            break
        gram = adjoint(basis) @ basis
        floor = _VANISHED if step else 0
        inverse, root = whiten(gram, np.maximum(gram.diagonal().real, floor), _DEPENDENT)
        basis, coefficients = basis @ inverse, root @ coefficients
        allowance -= basis.shape[1]
        if allowance < 0 or not basis.size:
            break
        if solved.any():
            result[:, active[solved]] = solution[:, solved]
            active, coefficients = active[~solved], coefficients[:, ~solved]
            solution = np.ascontiguousarray(solution[:, ~solved])
        directions = preconditioner(basis)
        if last is not None:
            before, images, inverse = last
            overlap = adjoint(inverse) @ (adjoint(images) @ directions)
            directions = add_product(directions, before, -inverse @ overlap)
        images = operator.multiply(directions)
        counts[active] += 1
        inverse, least_curvature = _conjugate(directions, images, largest)
        if not inverse.size:
            break
        observe(directions, least_curvature)
        if least_curvature < _NULL:
            # A column outside the range would never end, and leave the others no steps to recover.
            steps = min(steps, 2 * step + _STEPS_PAST_NULL)
        lengths = inverse @ (adjoint(inverse) @ (adjoint(directions) @ basis))
        solution = add_product(solution, directions, lengths @ coefficients)
        basis = add_product(basis, images, -lengths)
        last = directions, images, inverse
    if len(active) == shape[1]:
        return solution, counts
    result[:, active] = solution
    return result, counts


def _solved(basis: Array, coefficients: Array, criterion: StoppingCriterion) -> Array:
    """Which columns meet the criterion. All residuals are formed only once a sample passes."""
    columns = coefficients.shape[1]
    if columns >= 8:
        sample = np.s_[:: columns // 4]
        if criterion.of(sample).excess(basis @ coefficients[:, sample]).min() > 1:
            return np.zeros(columns, bool)
    return criterion.excess(basis @ coefficients) <= 1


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
    return inverse, 1 / (squares @ np.abs(inverse) ** 2).max(initial=1)
