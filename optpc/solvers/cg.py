"""Conjugate gradients on one right-hand side, stopped by the residual in the user's units."""

from __future__ import annotations

from collections.abc import Callable
from math import isfinite

import numpy as np
from scipy.linalg import get_blas_funcs

from optpc.linalg.arrays import Array
from optpc.linalg.operators import Operator
from optpc.solvers.goal import FLAT, NEGATIVE, Goal, broken_product, negative_curvature


def cg(
    operator: Operator,
    rhs: Array,
    goal: Goal,
    steps: int,
    precondition: Callable[[Array], Array] | None = None,
) -> tuple[Array, int]:
    """Solve M x = rhs for a vector, in at most `steps` steps. Returns x and the steps taken.

    The preconditioner may be inexact. The iteration ends early at a direction without
    curvature, which is where an inconsistent system leads.
    """
    residual, solution = rhs.copy(), np.zeros_like(rhs)
    axpy, dot, scal = get_blas_funcs(("axpy", "dotc", "scal"), (residual,))
    weights = goal.weights / goal.limits
    # The weighted norm is no less than this multiple of the plain one, which comes for free.
    least_weight = weights.min(axis=1).max()
    roots = np.sqrt(weights, out=weights)
    direction = image = np.zeros_like(rhs)
    curvature = previous = length = steepest = 0.0
    for step in range(steps):
        size = dot(residual, residual).real
        if size * least_weight <= 1 and all(
            dot(weighted := root * residual, weighted).real <= 1 for root in roots
        ):
            return solution, step
        if precondition is None:
            ratio = size / previous if step else 0.0
            direction = axpy(residual, scal(ratio, direction))
            length, previous, slope = size + ratio**2 * length, size, size
        else:
            search = precondition(residual)
            ratio = -dot(image, search) / curvature if step else 0.0
            direction = axpy(search, scal(ratio, direction))
            length, slope = dot(direction, direction).real, dot(direction, residual)
        image = operator.multiply(direction)
        curvature = dot(direction, image).real
        if not isfinite(curvature):
            raise broken_product()
        if not curvature > FLAT * steepest * length:
            if curvature < -NEGATIVE * (steepest or 1) * length:
                raise negative_curvature()
            return solution, step + 1
        steepest = max(steepest, curvature / length)
        solution = axpy(direction, solution, a=slope / curvature)
        residual = axpy(image, residual, a=-slope / curvature)
    return solution, steps
