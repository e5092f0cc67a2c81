"""MINRES, for a Hermitian matrix that is indefinite or singular.

SciPy's takes no complex numbers, and its test of the residual depends on the size of x.

C. C. Paige and M. A. Saunders, Solution of sparse indefinite systems of linear equations, 1975.
"""

from __future__ import annotations

from math import hypot, sqrt

import numpy as np

from optpc.linalg.arrays import Array, inner
from optpc.linalg.operators import Operator
from optpc.linalg.stopping import StoppingCriterion


def minres(
    M: Operator, rhs: Array, criterion: StoppingCriterion, steps: int, null: float
) -> tuple[Array, int]:
    """Solve for a vector with a norm of one. Returns x and the steps taken.

    It also ends once r lies in the span of eigenvalues below `null` ‖M‖, before it divides by them.
    """
    x, residual = np.zeros_like(rhs), rhs.copy()
    previous, current, direction, older = np.zeros_like(rhs), rhs, x.copy(), x.copy()
    beta = largest = sine = below = second = 0.0
    cosine, size = -1.0, 1.0
    least_weight = (criterion.weights / criterion.limits).min(axis=1).max()
    for step in range(steps):
        if size * size * least_weight <= 1 and criterion.excess(residual[:, None])[0] <= 1:
            return x, step
        ahead = M.multiply(current) - beta * previous
        alpha = inner(current, ahead)
        ahead -= alpha * current
        coupling, beta = beta, sqrt(inner(ahead, ahead))
        largest = max(largest, hypot(coupling, alpha, beta))
        # The last two rotations act on the new column of the tridiagonal matrix.
        first, pivot = cosine * below + sine * alpha, sine * below - cosine * alpha
        farthest, second, below = second, sine * beta, -cosine * beta
        # These are rᴴ M r and ‖M r‖ for a unit r. The first alone can vanish if M is indefinite.
        quotient, image = abs(cosine * pivot), hypot(pivot, below)
        if quotient <= null * largest and image <= sqrt(null) * largest:
            return x, step + 1
        gamma = hypot(pivot, beta)
        cosine, sine = pivot / gamma, beta / gamma
        direction, older = (current - first * direction - farthest * older) / gamma, direction
        x += cosine * size * direction
        if not beta:
            return x, step + 1
        previous, current, size = current, ahead / beta, sine * size
        residual *= sine * sine
        residual -= size * cosine * current
    return x, steps
