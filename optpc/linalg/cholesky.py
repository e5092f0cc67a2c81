"""The inverse of a sparse positive definite matrix, by `supernodal` or else by SuperLU.

Without pivoting, its LU factorisation is the Cholesky factorisation L D Lᴴ. See X. S. Li, "An
overview of SuperLU: algorithms, implementation, and user interface", ACM TOMS 31 (2005).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import dtrsv
from scipy.sparse.linalg import spilu, splu

from optpc.errors import NotPositiveDefiniteError
from optpc.linalg import kernels
from optpc.linalg.arrays import Array, DenseOrSparse
from optpc.linalg.memory import reserve_held
from optpc.linalg.operators import Operator
from optpc.linalg.supernodal import Elimination, dense_row_length
from optpc.linalg.threads import interruptibly

_MINIMUM_DEGREE = "MMD_AT_PLUS_A"
_NO_PIVOTING: dict[str, Any] = {
    "diag_pivot_thresh": 0,
    "relax": 1,
    "options": {"SymmetricMode": True, "Equil": False},
}
# Below this many rows, SuperLU is done before anyone could press Ctrl-C.
_INTERRUPTIBLE_ROWS = 3000

Result = TypeVar("Result")


def attempt(call: Callable[[], Result], *, own_thread: bool) -> Result | None:
    """What a call into SuperLU returns, or None if it fails for a reason other than the matrix."""

    # SciPy frees a factor only on the thread that made it, and a traceback would keep the factor
    # alive. So errors are caught on that thread.
    def guarded() -> Result | None:
        # OpenBLAS takes its work space on first use, and hangs if SuperLU has left no room.
        dtrsv(np.ones((1, 1)), np.ones(1))
        try:
            return call()
        except (MemoryError, RuntimeError, SystemError) as error:
            if "singular" in str(error):
                raise NotPositiveDefiniteError("it is singular") from None
            return None

    return interruptibly(guarded) if own_thread else guarded()


def _as_csc(matrix: DenseOrSparse) -> DenseOrSparse:
    """A Hermitian CSR matrix by columns, with the 32-bit indices that SuperLU wants."""
    if not matrix.has_sorted_indices:
        matrix = matrix.sorted_indices()
    indices, starts = (part.astype(np.intc, copy=False) for part in (matrix.indices, matrix.indptr))
    return sp.csc_array((matrix.data.conj(), indices, starts), shape=matrix.shape)


def _dense_rows(matrix: DenseOrSparse) -> Array:
    """The rows that would make minimum degree take quadratic time."""
    return cast(Array, np.diff(matrix.indptr) > dense_row_length(matrix.shape[0], matrix.nnz))


def minimum_degree_order(matrix: DenseOrSparse) -> Array | None:
    """A good order of elimination, with the nearly dense rows last. None if SuperLU fails."""
    dense = _dense_rows(matrix)
    kept = np.flatnonzero(~dense)

    def order() -> Array:
        first = kept
        if len(kept):
            pattern = _as_csc(matrix[kept][:, kept] if dense.any() else matrix)
            # SciPy offers the ordering only with a factorisation, so ask for an incomplete one
            # that drops every entry.
            options = {"drop_tol": 1e30, "fill_factor": 1, "panel_size": 1, **_NO_PIVOTING}
            first = kept[np.argsort(spilu(pattern, permc_spec=_MINIMUM_DEGREE, **options).perm_c)]
        return np.concatenate([first, np.flatnonzero(dense)]).astype(np.int32)

    return attempt(order, own_thread=len(kept) > _INTERRUPTIBLE_ROWS)


def _factorize(matrix: DenseOrSparse, order: Array | None) -> Any:
    """SuperLU's factors of the matrix in this order, or in its own."""
    ordered = matrix if order is None else matrix[order][:, order]
    spec = _MINIMUM_DEGREE if order is None else "NATURAL"
    # SuperLU takes all the address space it can get, and keeps it if it then fails.
    with reserve_held():
        lu = splu(_as_csc(ordered), permc_spec=spec, panel_size=4, **_NO_PIVOTING)
    pivots = lu.U.diagonal().real
    if not (np.array_equal(lu.perm_r, lu.perm_c) and (pivots > 0).all()):
        del lu  # The traceback would carry it to a thread that cannot free it.
        raise NotPositiveDefiniteError("its Cholesky factorisation fails")
    return lu


def sparse_inverse(matrix: DenseOrSparse) -> Operator | None:
    """inv(matrix), or None if the factorisation fails for lack of memory.

    Raises `NotPositiveDefiniteError` if the matrix is indefinite or singular.
    """
    if kernels.native is not None:
        elimination = Elimination.of(matrix)
        return None if elimination is None else elimination.factorize()
    order = None
    if matrix.shape[0] > _INTERRUPTIBLE_ROWS and _dense_rows(matrix).any():
        order = minimum_degree_order(matrix)
        if order is None:
            return None
    # This inverse keeps SuperLU's factor, which must be made on the thread that will free it.
    return attempt(lambda: _SuperLUInverse(matrix, order), own_thread=False)


class _SuperLUInverse(Operator):
    """Solves with SuperLU itself, where the kernels are not compiled."""

    def __init__(self, matrix: DenseOrSparse, order: Array | None) -> None:
        super().__init__(matrix.shape[0], matrix.dtype)
        self._lu = _factorize(matrix, order)
        self._order = slice(None) if order is None else order

    def multiply(self, block: Array) -> Array:
        solution = np.empty(block.shape, np.result_type(block, self.dtype))
        solution[self._order] = self._lu.solve(block[self._order])
        return solution
