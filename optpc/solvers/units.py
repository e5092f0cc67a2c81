"""From a defect in the user's units to unit columns in those of a scaled system."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from optpc.linalg.arrays import EPSILON, Array, norms, scale_rows
from optpc.linalg.stopping import StoppingCriterion
from optpc.solvers.systems import Problem


def in_scaled_units(
    system: Problem,
    scale: Array,
    defect: Array,
    limits: Array,
    solve: Callable[[Array, StoppingCriterion], tuple[Array, Array]],
) -> tuple[Array, Array]:
    """`solve` for diag(scale) defect, until the defect is within the limits of each measure."""
    rhs = np.ascontiguousarray(scale_rows(scale, defect))
    # A real matrix takes the real and imaginary parts as columns of their own.
    split = rhs.dtype != system.A.dtype
    if split:
        rhs, limits = rhs.view(float), np.repeat(limits, 2, axis=1) / np.sqrt(2)
    lengths = norms(rhs)
    lengths[lengths == 0] = 1
    rhs /= lengths
    weights = np.array([1 / scale if w is None else w / scale for w in system.measures])
    peaks = weights.max(axis=1, keepdims=True)
    weights /= peaks
    weights *= weights
    # One run cannot reduce the residual by more than the machine precision.
    least = np.maximum(EPSILON**2 * (weights @ (rhs.conj() * rhs).real), 1e-200)
    squares = np.maximum(np.minimum(limits / peaks / lengths, 1e50) ** 2, least)
    change, steps = solve(rhs, StoppingCriterion(weights, squares))
    change *= lengths
    if split:
        change, steps = np.ascontiguousarray(change).view(complex), steps.reshape(-1, 2).max(axis=1)
    return change, steps
