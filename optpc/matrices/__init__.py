"""The one adapter. `as_matrix` turns whatever the user passed into a `Matrix`.

Everything else starts from that `Matrix`, and never looks at the user's object again.

================  ==========================================================================
`base.Matrix`     The interface, with every operation written in terms of two products.
`sparse`          A SciPy sparse matrix, on the compiled kernels.
`dense`           An array, in memory or on disk.
`operator`        A `LinearOperator`, or any object with `shape` and `matvec`.
`row_stream`      An iterable of row blocks, which can be read only once.
================  ==========================================================================

`optpc.petsc` adds two kinds: a shell Mat, and a Mat whose rows are spread over several ranks.
"""

from __future__ import annotations

from typing import Any

import scipy.sparse as sp

from optpc.linalg.arrays import DenseOrSparse
from optpc.matrices.base import Matrix
from optpc.matrices.checks import as_numbers
from optpc.matrices.dense import ArrayOnDisk, DenseMatrix
from optpc.matrices.operator import OperatorMatrix
from optpc.matrices.row_stream import NO_PRODUCTS, RowStream
from optpc.matrices.sparse import SparseMatrix
from optpc.matrices.stored import StoredMatrix

__all__ = ["Matrix", "StoredMatrix", "as_matrix", "as_stored", "from_entries"]


def as_matrix(A: Any, name: str = "A", *, one_pass: bool = False) -> Matrix:
    """The `Matrix` for any kind of input. `name` is what error messages call it.

    A caller that needs only `one_pass` over the rows also takes an iterable of row blocks.
    """
    if isinstance(A, Matrix):
        return A
    if hasattr(A, "matvec") and hasattr(A, "shape"):
        return OperatorMatrix(A, name)
    if not RowStream.suits(A):
        return as_stored(A, name)
    if not one_pass:
        raise TypeError(NO_PRODUCTS)
    return RowStream(A)


def as_stored(A: Any, name: str = "A") -> StoredMatrix:
    """`as_matrix` for an argument that must be an array or a sparse matrix."""
    given = ArrayOnDisk(A) if ArrayOnDisk.suits(A) else as_numbers(A, name)
    return (SparseMatrix if sp.issparse(given) else DenseMatrix)(given, unchecked=name)


def from_entries(entries: DenseOrSparse) -> StoredMatrix:
    """The `Matrix` of an array or CSR array in double precision, which needs no check."""
    return (SparseMatrix if sp.issparse(entries) else DenseMatrix)(entries)
