"""What LU factors will cost, and the order that makes them cheap, known before they are made.

A sparse matrix has two possible plans. With partial pivoting, the factors lie within the Cholesky
factor of Aᴴ A (George and Ng, SIAM J. Sci. Stat. Comput. 8, 1987). With pivots on the diagonal,
they lie within that of A + Aᴴ, which is mostly far smaller.
"""

from __future__ import annotations

from dataclasses import replace
from math import inf
from typing import Any, cast

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import spilu

from optpc.errors import NotPositiveDefiniteError
from optpc.linalg import kernels
from optpc.linalg.arrays import Array, DenseOrSparse
from optpc.linalg.cholesky import attempt, minimum_degree_order
from optpc.linalg.lu import Factors, Plan, by_columns, places, superlu
from optpc.linalg.matching import large_diagonal
from optpc.linalg.memory import fits, usable_bytes
from optpc.linalg.supernodal import Elimination
from optpc.linalg.triangular_form import TriangularForm, triangular_form

_BYTES_PER_FILL = 60
# SuperLU starts by reserving 30 times the entries of the matrix, counted in a 32-bit integer.
_MOST_ENTRIES = 2**31 // 30
# Making an entry of the factors takes as long as this many operations, beside its arithmetic.
_FLOPS_PER_FILL = 200
# An ordering takes as long as this many operations for each entry of the matrix.
_FLOPS_TO_ORDER = 2000
# LAPACK is so many times faster than SuperLU, by whose operations a plan is priced.
_DENSE_SPEEDUP = 8
# A pivot leaves the diagonal if it is below this share of its column.
_PIVOT_THRESHOLD = 1e-3
# Where entries cancel exactly, as in a graph, so many pivots leave that the factors can take a
# hundred times the forecast. So the cheapest columns, this share of all, are eliminated on trial,
# and at most this share of their pivots may leave.
_TRIED_SHARE, _MOST_LEAVING = 0.8, 0.03
# This shift keeps the trial from ending at a pivot of zero.
_TRIAL_SHIFT = 1e-10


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
    if plan is None or dearer * plan.flops > most_flops:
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
    if (matched := large_diagonal(matrix)) is None:
        return None
    form = triangular_form(matrix, matched)
    inside, between = form.split(matrix)
    inside = inside[matched]
    pattern = _dominant(inside)
    symmetric = sp.csr_array(pattern + pattern.T)
    limit = min(usable_bytes() / _BYTES_PER_FILL, most_flops / _FLOPS_PER_FILL) / 2

    def planned(counts: Array | None, order: Array, threshold: float) -> Plan | None:
        if counts is None:
            return None
        flops, fill = _flops(counts), float(2 * counts.sum() + len(counts))
        if between.nnz:
            # The substitution through the blocks takes a second copy of the factors.
            if fill + matrix.nnz > _MOST_ENTRIES or not fits(2 * _BYTES_PER_FILL * fill):
                return None
            flops += _FLOPS_PER_FILL * fill
        plan = Plan(flops, fill, matched[order], order, form, threshold)
        return plan if flops <= most_flops else None

    if (order := _minimum_degree(symmetric, limit, most_flops)) is None:
        return None
    counts = _column_counts(symmetric, order, limit)
    if counts is None or (on_diagonal := planned(counts, order, _PIVOT_THRESHOLD)) is None:
        return None
    # The forecast for partial pivoting is a bound, which is typically twice the true fill. Only
    # the kernel can tell it for this order.
    if kernels.native is not None:
        bounds = _column_counts(_stars(pattern, order), order, on_diagonal.fill)
        if (pivoting := planned(bounds, order, 1)) is not None:
            return pivoting
    if _keeps_to_diagonal(inside, order, counts):
        return on_diagonal
    if (order := _colamd_order(pattern)) is None:
        return None
    return planned(_column_counts(_stars(pattern, order), order, limit), order, 1)


def _minimum_degree(graph: DenseOrSparse, limit: float, most_flops: float) -> Array | None:
    """An order with little fill, or None as soon as L is seen to pass `limit` entries."""
    if kernels.native is not None:
        found = Elimination.of(graph, limit)
        return None if found is None else found.order
    # SuperLU's ordering can take as long as a factorisation, and cannot be stopped.
    counts = _guessed_counts(graph)
    is_affordable = counts.sum() <= limit and _flops(counts) <= most_flops
    return minimum_degree_order(graph) if is_affordable else None


def _colamd_order(pattern: DenseOrSparse) -> Array | None:
    # SciPy offers the ordering only with a factorisation, so ask for one that drops every entry.
    options: dict[str, Any] = {"drop_tol": 1e30, "fill_factor": 1, "panel_size": 1, "relax": 1}
    matrix = by_columns(pattern)
    return attempt(
        lambda: np.argsort(spilu(matrix, diag_pivot_thresh=0, **options).perm_c), own_thread=True
    )


def _keeps_to_diagonal(matrix: DenseOrSparse, order: Array, counts: Array) -> bool:
    tried = order[np.sort(np.argsort(counts, kind="stable")[: int(_TRIED_SHARE * len(order)) + 1])]
    part = matrix[tried][:, tried] + _TRIAL_SHIFT * sp.eye_array(len(tried))

    def share_leaving() -> float:
        lu = superlu(part, _PIVOT_THRESHOLD)
        cancelled = np.abs(lu.U.diagonal()) < 100 * _TRIAL_SHIFT
        return float(np.mean(lu.perm_r != lu.perm_c) + np.mean(cancelled))

    try:
        share = attempt(share_leaving, own_thread=False)
    except NotPositiveDefiniteError:
        return False
    return share is not None and share <= _MOST_LEAVING


def _dominant(matrix: DenseOrSparse) -> DenseOrSparse:
    """A real matrix of the same pattern, on which no elimination can break down."""
    parts = (np.ones(matrix.nnz), matrix.indices.astype(np.intc), matrix.indptr.astype(np.intc))
    n = matrix.shape[0]
    return sp.csr_array(sp.csr_array(parts, matrix.shape) + 2.0 * n * sp.eye_array(n))


def _first_places(graph: DenseOrSparse, order: Array) -> Array:
    """For each row, the earliest place in the order of any of its columns."""
    return np.minimum.reduceat(places(order)[graph.indices], graph.indptr[:-1])


def _stars(pattern: DenseOrSparse, order: Array) -> DenseOrSparse:
    """A graph that fills in like Aᴴ A: the first column of each row is joined to the others."""
    centres = np.repeat(order[_first_places(pattern, order)], np.diff(pattern.indptr))
    stars = sp.csr_array((pattern.data, (centres, pattern.indices)), shape=pattern.shape)
    return sp.csr_array(stars + stars.T)


def _column_counts(graph: DenseOrSparse, order: Array, limit: float) -> Array | None:
    """The entries below the diagonal in each column of L. None if they pass `limit` in all."""
    if kernels.native is None:
        counts = _guessed_counts(graph)
        return counts if counts.sum() <= limit else None
    found, work = np.empty(len(order), np.int32), np.empty(3 * len(order), np.int32)
    pattern = (*kernels.csr_pattern(graph), np.empty(0))
    is_within = kernels.native.count_fill(pattern, places(order), int(limit), found, work)
    return found.astype(float) if is_within else None


def _guessed_counts(graph: DenseOrSparse) -> Array:
    """Without the kernel's count, a third of the envelope is a fair guess for a good order."""
    order = reverse_cuthill_mckee(graph, symmetric_mode=True)
    return cast(Array, np.sort(places(order) - _first_places(graph, order)) / 3)


def _flops(counts: Array) -> float:
    return float(2 * counts @ counts + _FLOPS_PER_FILL * (2 * counts.sum() + len(counts)))
