"""LU factors of a square matrix, sparse or dense, whose cost is known before they are made.

A sparse matrix has two possible plans. With partial pivoting in COLAMD's order, the factors lie
within the Cholesky factor of Aᴴ A (George and Ng, SIAM J. Sci. Stat. Comput. 8, 1987). With
pivots on the diagonal, they lie within that of A + Aᴴ, which is mostly far smaller.

Of a reducible matrix only the diagonal blocks are factorised.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from math import inf
from typing import Any, cast

import numpy as np
import scipy.linalg as sl
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import spilu, splu

from optpc.errors import NotPositiveDefiniteError
from optpc.linalg import kernels
from optpc.linalg.arrays import Array, DenseOrSparse, scale_rows
from optpc.linalg.cholesky import attempt, minimum_degree_order
from optpc.linalg.matching import large_diagonal
from optpc.linalg.memory import fits, reserve_held, usable_bytes
from optpc.linalg.triangular_form import TriangularForm, substitution, triangular_form

_BYTES_PER_FILL = 60
# SuperLU starts by reserving 30 times the entries of the matrix, counted in a 32-bit integer.
_MOST_ENTRIES = 2**31 // 30
# Making an entry of the factors takes as long as this many operations, beside its arithmetic.
_FLOPS_PER_FILL = 200
# An ordering takes as long as this many operations for each entry of the matrix.
_FLOPS_TO_ORDER = 2000
# LAPACK is so many times faster than SuperLU, by whose operations a plan is priced.
_DENSE_SPEEDUP = 8
# Minimum degree can take as long as the factorisation, so it is tried only if COLAMD's order is
# at most this many times over the budget.
_GAIN_OF_MINIMUM_DEGREE = 8
# Even COLAMD is slow on a large matrix without small separators. Past this size, the envelope
# must be at most _GAIN_OVER_ENVELOPE times over the budget.
_ALWAYS_ORDERED, _GAIN_OVER_ENVELOPE = 200_000, 300
# A pivot leaves the diagonal if it is below this share of its column. That is rare, so the
# forecast holds.
_PIVOT_THRESHOLD = 1e-3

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
        lu = _superlu(inside, self.threshold)
        row_places, column_places = _places(rows), _places(columns)
        blocks = _sparse_inverse(lu, row_places, column_places, matrix.dtype)
        if not between.nnz:
            return Factors(blocks, blocks, form)
        system, of_rhs, of_solution = substitution(lu, between, ordered.of_column)
        places = of_rhs[row_places], of_solution[column_places]
        return Factors(_sparse_inverse(_superlu(system, 0), *places, matrix.dtype), blocks, form)


def _superlu(ordered: DenseOrSparse, threshold: float) -> Any:
    options = {"SymmetricMode": threshold < 1, "Equil": False}
    with reserve_held():
        return splu(_as_csc(ordered), "NATURAL", threshold, relax=1, options=options)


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


def plan_lu(matrix: DenseOrSparse, most_flops: float = inf) -> Plan | None:
    """The cheapest plan for an equilibrated square matrix, as an array or in CSR form.

    None if it is over the budget, or would not fit in memory, or if the pattern is singular.
    """
    n = matrix.shape[0]
    dearer = 4 if matrix.dtype.kind == "c" else 1
    plan: Plan | None = None
    if not sp.issparse(matrix):
        if fits(3 * matrix.nbytes):
            flops, order = 2 * n**3 / 3 / _DENSE_SPEEDUP, np.arange(n)
            plan = Plan(flops, float(n) ** 2, order, order, TriangularForm.one_block(n))
    elif matrix.nnz <= min(_MOST_ENTRIES, most_flops / _FLOPS_TO_ORDER):
        plan = _sparse_plan(matrix, most_flops / dearer)
    if plan is None or not dearer * plan.flops <= most_flops or plan.flops == inf:
        return None
    return replace(plan, flops=dearer * plan.flops)


def factorize_array(matrix: Array) -> Factors | None:
    """A reducible one is taken as sparse, so that its solutions have their exact zeros."""
    if not matrix.all():
        sparse = sp.csr_array(matrix)
        matched = large_diagonal(sparse)
        if matched is not None and triangular_form(sparse, matched).count > 1:
            matrix = sparse
    plan = plan_lu(matrix)
    return None if plan is None else plan.factorize(matrix)


def _sparse_plan(matrix: DenseOrSparse, most_flops: float) -> Plan | None:
    matched, n = large_diagonal(matrix), matrix.shape[0]
    if matched is None:
        return None
    form = triangular_form(matrix, matched)
    inside, between = form.split(matrix)
    pattern = _dominant(inside[matched])
    symmetric = sp.csr_array(pattern + pattern.T)

    def planned(graph: DenseOrSparse, order: Array, threshold: float, limit: float) -> Plan:
        flops, fill = _cost(graph, order, limit)
        if between.nnz:
            # The substitution through the blocks takes a second copy of the factors.
            is_small = fill + matrix.nnz <= _MOST_ENTRIES and fits(2 * _BYTES_PER_FILL * fill)
            flops += _FLOPS_PER_FILL * fill if is_small else inf
        return Plan(flops, fill, matched[order], order, form, threshold)

    if n > _ALWAYS_ORDERED:
        widths = _envelope(symmetric, reverse_cuthill_mckee(symmetric, symmetric_mode=True))
        if 2 * widths @ widths > _GAIN_OVER_ENVELOPE * most_flops:
            return None
    order = _colamd_order(pattern)
    if order is None:
        return None
    reach = _GAIN_OF_MINIMUM_DEGREE * most_flops
    plans = [planned(symmetric, order, _PIVOT_THRESHOLD, reach)]
    if plans[0].flops <= reach and plans[0].flops < inf:
        if (better := minimum_degree_order(symmetric)) is not None:
            plans.append(planned(symmetric, better, _PIVOT_THRESHOLD, most_flops))
        plans.append(planned(_stars(pattern, order), order, 1.0, most_flops))
    # The forecast for partial pivoting is a bound, which is typically twice the true fill.
    affordable = [plan for plan in plans if plan.flops <= most_flops and plan.flops < inf]
    return min(affordable, key=lambda p: p.fill / (2 if p.threshold == 1 else 1), default=None)


def _as_intc(*arrays: Array) -> list[Array]:
    return [array.astype(np.intc, copy=False) for array in arrays]


def _as_csc(matrix: DenseOrSparse) -> DenseOrSparse:
    matrix = sp.csc_array(matrix)
    return sp.csc_array((matrix.data, *_as_intc(matrix.indices, matrix.indptr)), matrix.shape)


def _dominant(matrix: DenseOrSparse) -> DenseOrSparse:
    """A real matrix of the same pattern, on which no elimination can break down."""
    parts = (np.ones(matrix.nnz), *_as_intc(matrix.indices, matrix.indptr))
    n = matrix.shape[0]
    return sp.csr_array(sp.csr_array(parts, matrix.shape) + 2.0 * n * sp.eye_array(n))


def _colamd_order(pattern: DenseOrSparse) -> Array | None:
    # SciPy offers the ordering only with a factorisation, so ask for one that drops every entry.
    options: dict[str, Any] = {"drop_tol": 1e30, "fill_factor": 1, "panel_size": 1, "relax": 1}
    by_columns = _as_csc(pattern)
    return attempt(
        lambda: np.argsort(spilu(by_columns, diag_pivot_thresh=0, **options).perm_c),
        own_thread=True,
    )


def _places(order: Array) -> Array:
    place = np.empty(len(order), np.int32)
    place[order] = np.arange(len(order))
    return place


def _first_places(graph: DenseOrSparse, order: Array) -> Array:
    """For each row, the earliest place in the order of any of its columns."""
    return np.minimum.reduceat(_places(order)[graph.indices], graph.indptr[:-1])


def _stars(pattern: DenseOrSparse, order: Array) -> DenseOrSparse:
    """A graph that fills in like Aᴴ A: the first column of each row is joined to the others."""
    centres = np.repeat(order[_first_places(pattern, order)], np.diff(pattern.indptr))
    stars = sp.csr_array((pattern.data, (centres, pattern.indices)), shape=pattern.shape)
    return sp.csr_array(stars + stars.T)


def _envelope(graph: DenseOrSparse, order: Array) -> Array:
    """How far each row reaches left of the diagonal."""
    return (_places(order) - _first_places(graph, order)).astype(float)


def _cost(graph: DenseOrSparse, order: Array, most_flops: float) -> tuple[float, float]:
    """The operations and the fill of eliminating in this order. Both are inf if far too many."""
    n = len(order)
    limit = min(usable_bytes() / _BYTES_PER_FILL, most_flops / _FLOPS_PER_FILL) / 2
    if kernels.native is None:
        # Without the kernel's count, a third of the envelope is a fair guess for a good order.
        counts = _envelope(graph, reverse_cuthill_mckee(graph, symmetric_mode=True)) / 3
    else:
        found, work = np.empty(n, np.int32), np.empty(3 * n, np.int32)
        pattern = (*kernels.csr_pattern(graph), np.empty(0))
        if not kernels.native.count_fill(pattern, _places(order), int(limit), found, work):
            return inf, inf
        counts = found.astype(float)
    if counts.sum() > limit:
        return inf, inf
    fill = float(2 * counts.sum() + n)
    return float(2 * counts @ counts) + _FLOPS_PER_FILL * fill, fill
