"""The right-hand sides of the trials, in the coordinates of the baseline-scaled operator."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, cast

import numpy as np
import scipy.sparse as sp

from optpc import validation
from optpc.linalg.arrays import Array, scale_rows
from optpc.linalg.operators import Operator, Processes
from optpc.methods.iterations.counting import RightHandSides
from optpc.reductions.base import ColumnReduction

Adjoint = Callable[[Array], Array]
"""Aᴴ @ b, for the local rows of a vector b."""

# The search draws this many, and as many again are kept for the last trial alone.
_HALF = 8
_LEAST_DEGREE, _MOST_DEGREE = 32, 4000


def adjoint_of(A: Any) -> Adjoint | None:
    """The product with Aᴴ, unless A comes in a form that can be read only once."""
    if hasattr(A, "rmatvec"):
        return cast("Adjoint | None", A.rmatvec)
    if isinstance(A, list | tuple) and A and np.ndim(A[0]) == 1 and not sp.issparse(A[0]):
        return lambda b: (b.conj() @ np.asarray(A)).conj()
    if sp.issparse(A) or hasattr(A, "__array__"):
        return lambda b: ((A if sp.issparse(A) else np.asarray(A)).T @ b.conj()).conj()
    return None


def random_probes(
    reduction: ColumnReduction, adjoint: Adjoint | None, rng: np.random.Generator
) -> RightHandSides:
    """Gaussian vectors b. For least squares they are Aᴴ b, and for a singular A in its range."""
    problem = reduction.problem
    operator = problem.operator
    normal_equations = problem.side == "right" and not reduction.mirrored
    # Data that was tall enough to be compressed is not worth sixteen more passes.
    if normal_equations and adjoint is not None and reduction.stands_for is None:
        images = [adjoint(rng.standard_normal(reduction.shape[0])) for _ in range(2 * _HALF)]
        block = _inward(reduction, np.stack(images, axis=1))
    elif normal_equations or reduction.rank != operator.size:
        ends = problem.baseline
        degree = min(max(3 * ends.cond ** (problem.power / 2), _LEAST_DEGREE), _MOST_DEGREE)
        # The measured end is from within, and the series diverges outside.
        largest = 1.05 * ends.largest**problem.power
        block = square_root_product(operator, operator.random(rng, 2 * _HALF), largest, int(degree))
    else:
        block = scale_rows(reduction.baseline, operator.random(rng, 2 * _HALF))
    block = _normalized(operator, block)
    return RightHandSides(block[:, :_HALF], block[:, _HALF:])


def given_probes(reduction: ColumnReduction, adjoint: Adjoint | None, rhs: Any) -> RightHandSides:
    """The user's own vector or columns. All of them serve both the search and the last trial."""
    operator = reduction.problem.operator
    normal_equations = reduction.problem.side == "right" and not reduction.mirrored
    block = _as_block(rhs, reduction.shape[0 if normal_equations else 1], operator.processes)
    if normal_equations:
        if adjoint is None:
            raise ValueError(
                "rhs= needs products with Aᴴ, which this form of A does not offer. Pass A as a "
                "matrix or a LinearOperator, or leave rhs= out."
            )
        block = np.stack([adjoint(np.ascontiguousarray(b)) for b in block.T], axis=1)
    block = _inward(reduction, block)
    if operator.dtype.kind != "c" and operator.processes.any(block.dtype.kind == "c"):
        block = np.hstack([block.real, block.imag])
    block = _normalized(operator, block)
    if not block.shape[1]:
        raise ValueError(
            "every right-hand side in rhs= has the solution zero, so CG takes no iterations. "
            "Pass ones like those that will be solved for."
        )
    return RightHandSides(block, block)


def _as_block(rhs: Any, rows: int, processes: Processes) -> Array:
    """A bad part on one process is an error on all, or the others would wait for it."""
    try:
        block = rhs.toarray() if sp.issparse(rhs) else np.asarray(rhs)
    except ValueError:
        block = np.array(None)
    if processes.any(block.dtype.kind not in "biufc"):
        raise TypeError("rhs= is not an array of numbers. Pass a vector, or one in each column.")
    shape, block = block.shape, block[:, None] if block.ndim == 1 else block
    columns = block.shape[1] if block.ndim == 2 and len(block) == rows else 0
    if not 0 < processes.min(columns) == processes.max(columns):
        raise ValueError(
            f"rhs= has the shape {shape}. Pass a vector with one entry for each row of A "
            f"({rows} here), or several as the columns of an array."
        )
    if processes.any(not np.isfinite(block).all()):
        validation.require_finite(block, "rhs")
        raise ValueError("rhs= has a NaN or inf on another process. Replace it with a number.")
    return block.astype(np.result_type(block, float), copy=False)


def _inward(reduction: ColumnReduction, block: Array) -> Array:
    return scale_rows(reduction.baseline, block[reduction.active])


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
