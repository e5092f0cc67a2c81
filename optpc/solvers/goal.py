"""When a column counts as solved, and the two ways in which an iteration can go wrong."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import cast

import numpy as np

from optpc.errors import NotPositiveDefiniteError
from optpc.linalg.arrays import EPSILON, Array, column_inners

FLAT = 4 * EPSILON
"""Curvature this far below the largest is rounding, and a step along it would be noise."""
NEGATIVE = 1e-10
"""Curvature this far below zero, beside the largest, is no rounding."""

REMEDY = (
    "For a square system that is not positive definite pass least_squares=True, which squares "
    "the condition number, or use SciPy's minres or gmres."
)


class IndefiniteError(NotPositiveDefiniteError):
    """The same finding, with the remedy that `Solver` has for it."""

    def __str__(self) -> str:
        return f"A is not positive definite: {self.evidence}. {REMEDY}"


@contextmanager
def our_remedy() -> Iterator[None]:
    """Shared code advises another `side`, which is no choice of a solver. Advise `REMEDY`."""
    try:
        yield
    except NotPositiveDefiniteError as error:
        raise IndefiniteError(error.evidence) from None
    except ValueError as error:
        sentences = re.split(r"(?<=\.) +", str(error))
        findings = [each for each in sentences if not re.search(r"\bside=", each)]
        if not 0 < len(findings) < len(sentences):
            raise
        raise ValueError(" ".join([*findings, REMEDY])) from None


def negative_curvature() -> IndefiniteError:
    return IndefiniteError("the iteration met a vector x with xᴴ A x < 0")


def broken_product() -> ValueError:
    return ValueError(
        "a product with A gave NaN or inf. Check the function that multiplies by it, or bring "
        "its entries closer to 1."
    )


def norms(block: Array) -> Array:
    """The 2-norms of the columns, also where their squares leave the floating-point range."""
    # For one column the guards below would cost more than the sum.
    if block.shape[1] == 1 and 1e-280 < (square := np.vdot(block, block).real) < 1e280:
        return np.array([square**0.5])
    with np.errstate(over="ignore", invalid="ignore"):
        result = np.sqrt(column_inners(block, block))
        unsafe = ~((result > 1e-140) & (result < 1e140))
        if unsafe.any():
            sizes = np.abs(block[:, unsafe])
            peaks = sizes.max(axis=0)
            sizes /= np.where(peaks > 0, peaks, 1)
            result[unsafe] = peaks * np.sqrt(column_inners(sizes, sizes))
    return result


@dataclass(frozen=True)
class Goal:
    """Column j is solved once ``weights[g] @ abs(residual[:, j])**2 <= limits[g, j]`` for all g.

    The weights take the residual of the scaled system back to the user's units.
    """

    weights: Array
    limits: Array

    def excess(self, residual: Array) -> Array:
        """For each column, the factor by which its residual is still too large."""
        squares = (residual.conj() * residual).real
        return cast(Array, np.sqrt((self.weights @ squares / self.limits).max(axis=0)))

    def of(self, columns: Array | slice) -> Goal:
        return Goal(self.weights, self.limits[:, columns])
