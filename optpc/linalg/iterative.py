"""Solves that need only products with the matrix."""

from __future__ import annotations

from functools import lru_cache
from typing import cast

import numpy as np

from optpc.errors import NotPositiveDefiniteError
from optpc.linalg.arrays import Array, empty_block
from optpc.linalg.cg import ConjugateGradients, Preconditioner
from optpc.linalg.operators import Operator, Summable


@lru_cache(maxsize=4)
def chebyshev_weights(low: float, high: float, degree: int) -> Array:
    """The weights of the three-term recurrence of `chebyshev`, from the second step on."""
    rate = (high**0.5 - low**0.5) / (high**0.5 + low**0.5)
    steps = np.arange(2, degree + 1)
    weights = (1 + rate**2) * (1 + rate ** (2 * steps - 2)) / (1 + rate ** (2 * steps))
    weights.flags.writeable = False
    return cast(Array, weights)


def chebyshev(operator: Operator, rhs: Array, low: float, high: float, degree: int) -> Array:
    """`degree` Chebyshev steps from zero, for a spectrum in [low, high].

    G. H. Golub and R. S. Varga, Chebyshev semi-iterative methods, 1961.
    """
    centre = (high + low) / 2
    current, other = empty_block(rhs.shape, rhs.dtype), empty_block(rhs.shape, rhs.dtype)
    np.divide(rhs, centre, out=current)
    other.fill(0)
    weights = chebyshev_weights(low, high, degree)
    return operator.relaxations(current, rhs, other, weights, 1 / centre)


def require_positive(rho: Summable) -> Summable:
    """Check rᴴ z, where z is the preconditioned residual. Only the user's can fail."""
    if not np.all(rho >= 0):
        raise ValueError(
            "inverse= is not positive definite, or gave NaN. Pass a symmetric approximation "
            "of inv(A), such as a multigrid cycle with symmetric smoothing, or none."
        )
    return rho


def solve_columns(
    operator: Operator,
    rhs: Array,
    preconditioner: Preconditioner | None = None,
    *,
    steps: int,
    rtol: float = 1e-8,
) -> Array:
    """CG on each column, for a definite M."""
    cg = ConjugateGradients(operator, rhs, preconditioner)
    for step in range(steps):
        rho = require_positive(cg.precondition())
        if step == 0:
            enough = rtol**2 * rho
        cg.running &= rho > enough
        if not cg.running.any():
            break
        if not (cg.new_direction()[cg.running] > 0).all():
            raise NotPositiveDefiniteError("it has a direction of zero or negative curvature")
        cg.advance()
    return cg.solution
