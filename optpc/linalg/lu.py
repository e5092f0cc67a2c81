"""LU factors of a square matrix, sparse or dense, made to a plan from `lu_plan`.

Of a reducible sparse matrix only the diagonal blocks are factorised.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
import scipy.linalg as sl
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from optpc.errors import NotPositiveDefiniteError
from optpc.linalg.arrays import Array, DenseOrSparse, scale_rows
from optpc.linalg.cholesky import attempt
from optpc.linalg.memory import reserve_held
from optpc.linalg.triangular_form import TriangularForm, substitution

Solve = Callable[[Array], Array]


@dataclass(frozen=True)
class Inverse:
    """Products with inv(A) and with its adjoint, for a vector or a block."""

    solve: Solve
    solve_adjoint: Solve

    def scaled(self, row: Array, col: Array) -> Inverse:
        """The inverse of diag(row) A diag(col)."""
        before, after = 1 / row, 1 / col
        return Inverse(
            lambda block: scale_rows(after, self.solve(scale_rows(before, block))),
            lambda block: scale_rows(before, self.solve_adjoint(scale_rows(after, block))),
        )

    def refined(self, multiply: Solve, multiply_adjoint: Solve) -> Inverse:
        """With a step of iterative refinement, after which each row has a small residual."""

        def refine(solve: Solve, product: Solve, block: Array) -> Array:
            solution = solve(block)
            return solution + solve(block - product(solution))

        return Inverse(
            partial(refine, self.solve, multiply),
            partial(refine, self.solve_adjoint, multiply_adjoint),
        )


@dataclass(frozen=True)
class Factors:
    whole: Inverse
    blocks: Inverse
    """The inverse of the diagonal blocks alone."""
    form: TriangularForm

    def scaled(self, row: Array, col: Array) -> Factors:
        return Factors(self.whole.scaled(row, col), self.blocks.scaled(row, col), self.form)


@dataclass(frozen=True)
class Plan:
    """How to factorise the matrices of one pattern, with forecasts of what that takes."""

    flops: float
    fill: float
    """The number of entries of L and U."""
    rows: Array
    columns: Array
    """The order of elimination."""
    form: TriangularForm
    threshold: float = 1.0

    def factorize(self, matrix: DenseOrSparse) -> Factors | None:
        """None if a pivot is exactly zero, or memory runs out."""
        if not sp.issparse(matrix):
            inverse = _dense_inverse(matrix)
            return None if inverse is None else Factors(inverse, inverse, self.form)
        try:
            return attempt(partial(self._sparse_factors, matrix), own_thread=False)
        except NotPositiveDefiniteError:
            return None

    def _sparse_factors(self, matrix: DenseOrSparse) -> Factors:
        rows, columns, form = self.rows, self.columns, self.form
        ordered = replace(form, of_row=form.of_row[rows], of_column=form.of_column[columns])
        inside, between = ordered.split(matrix[rows][:, columns])
        lu = superlu(inside, self.threshold)
        row_places, column_places = places(rows), places(columns)
        blocks = _sparse_inverse(lu, row_places, column_places, matrix.dtype)
        if not between.nnz:
            return Factors(blocks, blocks, form)
        system, of_rhs, of_solution = substitution(lu, between, ordered.of_column)
        ends = of_rhs[row_places], of_solution[column_places]
        return Factors(_sparse_inverse(superlu(system, 0), *ends, matrix.dtype), blocks, form)


def superlu(ordered: DenseOrSparse, threshold: float) -> Any:
    options = {"SymmetricMode": threshold < 1, "Equil": False}
    with reserve_held():
        return splu(by_columns(ordered), "NATURAL", threshold, relax=1, options=options)


def _sparse_inverse(lu: Any, of_rows: Array, of_columns: Array, dtype: np.dtype[Any]) -> Inverse:
    """The arrays give the place of each row and column in the system that `lu` solves."""

    def solve(of_rhs: Array, of_solution: Array, trans: str, block: Array) -> Array:
        rhs = np.zeros((lu.shape[0], *block.shape[1:]), dtype)
        rhs[of_rhs] = block
        return np.ascontiguousarray(lu.solve(rhs, trans)[of_solution])

    return Inverse(
        partial(solve, of_rows, of_columns, "N"), partial(solve, of_columns, of_rows, "H")
    )


def _dense_inverse(matrix: Array) -> Inverse | None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sl.LinAlgWarning)
        factors = sl.lu_factor(matrix, check_finite=False)
    if not factors[0].diagonal().all():
        return None
    (getrs,) = sl.get_lapack_funcs(("getrs",), (matrix,))
    return Inverse(
        lambda block: cast(Array, getrs(*factors, block)[0]),
        lambda block: cast(Array, getrs(*factors, block, trans=2)[0]),
    )


def by_columns(matrix: DenseOrSparse) -> DenseOrSparse:
    """In CSC form, with the 32-bit indices that SuperLU wants."""
    matrix = sp.csc_array(matrix)
    indices, starts = (part.astype(np.intc, copy=False) for part in (matrix.indices, matrix.indptr))
    return sp.csc_array((matrix.data, indices, starts), matrix.shape)


def places(order: Array) -> Array:
    """The inverse permutation."""
    place = np.empty(len(order), np.int32)
    place[order] = np.arange(len(order))
    return place
