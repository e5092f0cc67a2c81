"""The extreme nonzero eigenvalues of a singular operator whose null space is not known."""

from __future__ import annotations

import numpy as np
import scipy.linalg as sl

from optpc.errors import NotPositiveDefiniteError
from optpc.linalg.cg import ConjugateGradients
from optpc.linalg.operators import Operator
from optpc.linalg.pencil import Deadline, no_deadline

_STEPS_BEFORE_TIME_LIMIT = 400


def nonzero_ritz_values(
    operator: Operator,
    rng: np.random.Generator,
    steps: int,
    noise: float,
    out_of_time: Deadline = no_deadline,
) -> tuple[float, float]:
    """The extreme Ritz values of CG on a consistent system. Both lie within the nonzero spectrum.

    The coefficients of CG give the Lanczos matrix (Y. Saad, Iterative Methods for Sparse Linear
    Systems, 2003). Raises `NotPositiveDefiniteError` if the curvature is more negative than the
    relative `noise` explains.
    """
    cg = ConjugateGradients(operator, operator.multiply(operator.random(rng)), keep_solution=False)
    # Further steps would find the rounding errors that lie in the null space.
    enough = (noise / 10) ** 2 * cg.precondition()
    coefficients = []
    for step in range(min(steps, 10 * operator.size)):
        if not cg.new_curved_direction(zero=1e-14, negative=noise):
            break
        cg.advance()
        coefficients.append((cg.alpha, cg.beta))
        if cg.precondition() <= enough or (step > _STEPS_BEFORE_TIME_LIMIT and out_of_time()):
            break
    if not coefficients:
        raise NotPositiveDefiniteError("it has no direction of positive curvature")
    alphas, betas = np.array(coefficients).T
    diagonal = 1 / alphas
    diagonal[1:] += betas[1:] / alphas[:-1]
    values = sl.eigvalsh_tridiagonal(diagonal, np.sqrt(betas[1:]) / alphas[:-1])
    return max(float(values[0]), 1e-15 * float(values[-1])), float(values[-1])
