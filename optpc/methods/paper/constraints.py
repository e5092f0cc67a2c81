"""The paper's two constraints, D₂ ⪯ Aᴴ D₁ A ⪯ κ D₂, in a form that solvers can work with.

As written, one constraint is κ times larger than the other, and the first depends on the smallest
eigenvalues, which rounding hides. So A is rescaled by the current scaling, and each constraint is
transformed by a congruence that makes its terms of size one. With the SVD A = P Σ Qᴴ:

    low:   Pᴴ D₁ P − Wᴴ D₂ W ⪰ 0,    W = σ_min Q inv(Σ)
    high:  θ D₂ − Bᴴ D₁ B ⪰ 0,       B = A / σ_max

D₁ = D₂ = I with θ = 1 is the current scaling, and θ is κ in units of its κ.
"""

from __future__ import annotations

from typing import cast

import numpy as np
import scipy.linalg as sl

from optpc.certificate import Certificate
from optpc.linalg.arrays import Array, adjoint
from optpc.linalg.memory import require_memory
from optpc.problem import DenseProblem, OperatorProblem, Problem
from optpc.spelling import option


def require_room(problem: Problem, method: str, further_numbers: float = 0) -> None:
    """Refuse a method whose constraints, slacks and `further_numbers` do not fit in memory."""
    m, n = problem.shape
    numbers = 12.0 * (m + n) * n + further_numbers
    lighter = "low-rank" if isinstance(problem, OperatorProblem) else "auto"
    require_memory(
        numbers * problem.dtype.itemsize,
        option("method", method),
        f"Use {option('method', lighter)}.",
    )


def unknowns(problem: Problem) -> slice:
    """Which of the weights, the diagonals of D₁ and D₂ end to end, the side lets vary."""
    m, n = problem.shape
    return slice(0 if problem.side in ("left", "both") else m, m + n * (problem.side != "left"))


def dense_matrix(problem: Problem) -> Array:
    """The paper's A. For side "symmetric" it is the Cholesky factor of the matrix."""
    assert isinstance(problem, DenseProblem | OperatorProblem)
    return problem.matrix if isinstance(problem, DenseProblem) else problem.factor


def weighted_gram(vectors: Array, weights: Array) -> Array:
    """Σ weightsᵢ vᵢᴴ vᵢ over the rows vᵢ."""
    return cast(Array, (adjoint(vectors) * weights) @ vectors)


def squared_inners(vectors: Array) -> Array:
    """|vᵢ vⱼᴴ|² for all pairs of rows: the Schur matrix of constraints of rank one."""
    inners = vectors @ adjoint(vectors)
    return cast(Array, np.square(np.abs(inners) if inners.dtype.kind == "c" else inners))


def inverse_root(matrix: Array) -> Array:
    """An F with F Fᴴ = inv(matrix). Raises `LinAlgError` unless it is positive definite."""
    factor = sl.cholesky(matrix, check_finite=False)
    (invert,) = sl.get_lapack_funcs(("trtri",), (factor,))
    return cast(Array, invert(factor)[0])


class ScaledConstraints:
    """The constraints around the scales `row` and `col`.

    Each is a `weighted_gram` of m + n `vectors`, one for each row and each column of A.
    Pairs are always in the order (low, high).
    """

    def __init__(self, problem: Problem, row: Array, col: Array) -> None:
        self._row, self._col = row, col
        self.rows, self.columns = problem.shape
        self.free = unknowns(problem)
        scaled = row[:, None] * dense_matrix(problem) * col
        left, values, right = sl.svd(
            scaled, full_matrices=False, check_finite=False, lapack_driver="gesvd"
        )
        self.kappa = float(values[0] / values[-1]) ** 2
        self.vectors = (
            np.vstack([left, adjoint(right) * (values[-1] / values)]),
            np.vstack([scaled / values[0], np.eye(self.columns)]),
        )

    def coefficients(self, theta: float) -> tuple[Array, Array]:
        """What each weight is multiplied by in each constraint."""
        counts = [self.rows, self.columns]
        return np.repeat([1.0, -1.0], counts), np.repeat([-1.0, theta], counts)

    def weights(self, free: Array) -> Array:
        """All weights: those given, and ones on the side that is not scaled."""
        weights = np.ones(self.rows + self.columns)
        weights[self.free] = free
        return weights

    def scales(self, free: Array) -> tuple[Array, Array]:
        """The problem's `row` and `col` for positive weights."""
        roots = np.sqrt(self.weights(free))
        return self._row * roots[: self.rows], self._col / roots[self.rows :]

    def certificate(self, low: Array, high: Array) -> Certificate:
        """The certificate of the dual matrices low lowᴴ and high highᴴ."""
        col = self._col[:, None]
        return Certificate(col * (self.vectors[0][self.rows :] @ low), col * high)
