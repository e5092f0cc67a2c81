"""The right-hand sides on which `objective="iterations"` counts CG's steps, for the problem."""

from __future__ import annotations

from typing import Any, cast

import numpy as np

from optpc.linalg.arrays import Array, densified, in_double, scale_rows
from optpc.linalg.operators import Operator
from optpc.matrices.checks import as_columns
from optpc.methods.iterations.counting import RightHandSides
from optpc.options import Options
from optpc.reductions.posing.reduced import Reduced, ReducedToOperator
from optpc.spelling import option

# The search draws this many, and as many again are kept for the last trial alone.
_HALF = 8
_LEAST_DEGREE, _MOST_DEGREE = 32, 4000


def right_hand_sides(
    reduced: Reduced, options: Options, rng: np.random.Generator
) -> RightHandSides:
    if not isinstance(reduced, ReducedToOperator):
        raise ValueError(
            f"{option('objective', 'iterations')} does not apply to {option('side', options.side)} "
            f"for this shape of matrix. Use {option('side', 'right')} for a tall A and "
            f"{option('side', 'left')} for a wide one, or {option('objective', 'condition')}."
        )
    least_squares = options.side == "right"
    if options.rhs is None:
        return _random(reduced, rng, least_squares=least_squares)
    return _given(reduced, options.rhs, least_squares=least_squares)


def _random(
    reduced: ReducedToOperator, rng: np.random.Generator, *, least_squares: bool
) -> RightHandSides:
    """Gaussian vectors b. For least squares they are Aᴴ b, and for a singular A in its range."""
    problem, operator, A = reduced.problem, reduced.problem.operator, reduced.chain.source
    if least_squares and reduced.chain.stands_for is None:
        images = [A.multiply_adjoint(rng.standard_normal(A.rows)) for _ in range(2 * _HALF)]
        block = _inward(reduced, np.stack(images, axis=1))
    elif least_squares or reduced.rank != operator.size:
        spectrum = problem.baseline
        degree = min(max(3 * spectrum.cond ** (problem.power / 2), _LEAST_DEGREE), _MOST_DEGREE)
        # The largest eigenvalue was measured from below, and the series diverges above it.
        largest = 1.05 * spectrum.largest**problem.power
        block = square_root_product(operator, operator.random(rng, 2 * _HALF), largest, int(degree))
    else:
        block = scale_rows(reduced.units[1], operator.random(rng, 2 * _HALF))
    block = _normalized(operator, block)
    return RightHandSides(block[:, :_HALF], block[:, _HALF:])


def _given(reduced: ReducedToOperator, rhs: Any, *, least_squares: bool) -> RightHandSides:
    """The user's own vector or columns. All of them serve both the search and the last trial."""
    operator, A = reduced.problem.operator, reduced.chain.source
    with A.processes.failing_together():
        block = in_double(densified(as_columns(rhs, A.rows, "rhs")[0]))
    if not 0 < A.processes.min(block.shape[1]) == A.processes.max(block.shape[1]):
        raise ValueError(f"rhs= has the shape {block.shape}. Pass as many columns on every rank.")
    block = _inward(reduced, A.multiply_adjoint(block) if least_squares else block)
    if operator.dtype.kind != "c" and operator.processes.any(block.dtype.kind == "c"):
        block = np.hstack([block.real, block.imag])
    block = _normalized(operator, block)
    if not block.shape[1]:
        raise ValueError(
            "every right-hand side in rhs= has the solution zero, so CG takes no iterations. "
            "Pass ones like those that will be solved for."
        )
    return RightHandSides(block, block)


def _inward(reduced: Reduced, block: Array) -> Array:
    return scale_rows(reduced.units[1], reduced.chain.restrict(block))


def _normalized(operator: Operator, block: Array) -> Array:
    """The nonzero columns, each with a largest entry of one, so that no square overflows."""
    peaks = np.abs(block).max(axis=0, initial=0)
    peaks = np.array([operator.processes.max(float(peak)) for peak in peaks])
    block = block[:, peaks > 0] / peaks[peaks > 0]
    return cast(Array, block.astype(np.result_type(block, operator.dtype), copy=False))


def square_root_product(operator: Operator, block: Array, largest: float, degree: int) -> Array:
    """About M^(1/2) @ block. For M = Aᴴ A and a Gaussian block it is distributed as Aᴴ b is.

    With λ = largest sin²(θ/2), the root is a multiple of Σ (1 - cos jθ) / (4j² - 1). The
    partial sums vanish at zero, and are accurate above largest / degree².
    """
    # 1 - cos jθ has a recurrence of its own, which does not cancel near zero.
    term, change, total = np.zeros_like(block), np.zeros_like(block), np.zeros_like(block)
    for j in range(1, degree + 1):
        change += operator.multiply(block - term) * ((2 if j == 1 else 4) / largest)
        term += change
        total += term / (4 * j * j - 1)
    return cast(Array, total * (4 / np.pi * largest**0.5))
