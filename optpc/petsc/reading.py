"""What we read from a PETSc Mat: its entries, diagonal and null space. It is never changed."""

from __future__ import annotations

import re
from contextlib import ExitStack
from typing import cast

import numpy as np
import scipy.sparse as sp

from optpc.linalg.arrays import Array, DenseOrSparse, stored_values
from optpc.linalg.operators import ALONE, Processes
from optpc.matrices.checks import require_finite
from optpc.petsc.c_api import borrowed_csr, factor_of_normal
from optpc.petsc.shell import (
    Mat,
    acts_alike,
    destroying,
    drop_locals,
    errors_unprinted,
    scalar_type,
)

# Parts of the names of the types that store their entries, on the host or on a device.
_STORED = ("aij", "dense", "sell", "diagonal", "hypre")
_WITH_DIAGONAL_BLOCK = re.compile("(seq|mpi)(b|sb)?aij")
_ASSEMBLED_FROM_PARTS = ("is", "nest")
_NORMAL = ("normal", "normalh")
_VIRTUAL = (*_NORMAL, "transpose", "hermitiantranspose")


def is_normal(mat: Mat) -> bool:
    return mat.getType() in _NORMAL


def is_stored(mat: Mat) -> bool:
    kind = mat.getType()
    return any(part in kind for part in _STORED)


def _entries(mat: Mat, ranks: Processes) -> DenseOrSparse | None:
    from petsc4py import PETSc

    kind = mat.getType()
    # To convert MPIBAIJ would raise its state in version 3.18, and so call for another set-up.
    if kind in ("seqaij", "mpiaij", "mpibaij"):
        return _rows(mat)
    if is_stored(mat):
        # Without the second argument, PETSc converts the user's matrix in place.
        with destroying(mat.convert("aij", PETSc.Mat())) as (copy,):
            return _rows(copy)
    if kind not in _VIRTUAL + _ASSEMBLED_FROM_PARTS:
        return None
    # These may be made of shells, or carry a shift or a scale that the conversion drops.
    try:
        with errors_unprinted():
            copy = mat.convert("aij", PETSc.Mat())
    except PETSc.Error:
        return None
    with destroying(copy):
        return _rows(copy) if acts_alike(mat, copy, ranks) else None


def _rows(aij: Mat) -> DenseOrSparse:
    starts, columns, values = aij.getValuesCSR()
    return sp.csr_array((values, columns, starts), shape=(len(starts) - 1, aij.getSize()[1]))


def local_rows(mat: Mat, ranks: Processes) -> DenseOrSparse | None:
    """A CSR copy of this rank's rows, with global column numbers. None for a shell."""
    rows = _entries(mat, ranks)
    if rows is None:
        return None
    rows = rows.astype(scalar_type(), copy=False)
    rows.eliminate_zeros()
    with ranks.failing_together():
        require_finite(rows, first_row=mat.getOwnershipRange()[0])
    return rows


def own_block(mat: Mat, ranks: Processes, loans: ExitStack) -> DenseOrSparse | None:
    """This rank's diagonal block, with its stored zeros. None for a shell.

    It may be PETSc's own memory, which can be read until the `loans` are closed.
    """
    kind, own = mat.getType(), slice(*mat.getOwnershipRangeColumn())
    if kind in ("seqaij", "mpiaij") and mat.isAssembled():
        starts, columns, values = loans.enter_context(borrowed_csr(mat.getDiagonalBlock()))
        block = sp.csr_array((values, columns, starts), shape=mat.getLocalSize())
    elif _WITH_DIAGONAL_BLOCK.match(kind):
        block = _entries(mat.getDiagonalBlock(), ALONE)
    elif kind in ("seqdense", "mpidense"):
        block = np.array(mat.getDenseArray(readonly=True)[:, own], order="C")
    elif (block := _entries(mat, ranks)) is None:
        return None
    elif ranks.count > 1:
        block = block[:, own]
    with np.errstate(over="ignore", invalid="ignore"):
        suspect = not np.isfinite(stored_values(block).sum())
    if ranks.any(suspect):
        local_rows(mat, ranks)  # Its error names the entry, by the numbers of the whole matrix.
    return block


def offered_diagonal(mat: Mat, ranks: Processes) -> Array | None:
    """This rank's part of what getDiagonal gives. None if that fails on any rank, or gives zero."""
    if is_normal(mat):
        # PETSc reads the rows of the factor, and version 3.18 crashes if that has none.
        with destroying(factor_of_normal(mat)) as (factor,):
            if not is_stored(factor):
                return None
    with destroying(mat.createVecLeft()) as (vector,):
        vector.set(0)
        try:
            with errors_unprinted():
                mat.getDiagonal(vector)
            diagonal = vector.array_r.astype(scalar_type())
        except Exception as error:  # The user's own, which version 3.18 does not wrap.
            drop_locals(error)
            diagonal = None
    if ranks.any(diagonal is None) or diagonal is None or not ranks.any(diagonal.any()):
        return None
    if ranks.any(not np.isfinite(diagonal).all()):
        raise ValueError(
            f"the diagonal of the {mat.getType()} matrix has NaN or inf. Check its entries, or "
            "the function that gives the diagonal."
        )
    return cast(Array, diagonal)


def clear_constrained_columns(rows: DenseOrSparse, mat: Mat, ranks: Processes) -> None:
    """Clear the columns of the unknowns whose row of a square Mat has only its diagonal entry.

    That is how MatZeroRows leaves Dirichlet conditions. Such a matrix is not symmetric, but is
    block triangular: under any scaling it has the eigenvalues of the symmetric one left here.
    """
    from petsc4py import PETSc

    first = mat.getOwnershipRange()[0]
    lone = np.flatnonzero(np.diff(rows.indptr) == 1)
    lone = lone[rows.indices[rows.indptr[lone]] == first + lone]
    if not ranks.any(len(lone) > 0):
        return
    marks = mat.createVecRight()
    marks.set(0)
    marks.array[lone] = 1
    used, positions = np.unique(rows.indices, return_inverse=True)
    seen = PETSc.Vec().createSeq(len(used), comm=PETSc.COMM_SELF)
    wanted = PETSc.IS().createGeneral(used.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
    scatter = PETSc.Scatter().create(marks, wanted, seen, None)
    with destroying(scatter, marks, seen, wanted):
        scatter.scatter(marks, seen)
        cleared = (seen.array_r != 0)[positions]
    cleared[rows.indptr[lone]] = False
    rows.data[cleared] = 0
    rows.eliminate_zeros()


def null_space(mat: Mat) -> Array | None:
    """This rank's rows of a basis of the null space that is attached to the Mat."""
    if not (space := mat.getNullSpace()):
        return None
    basis = [vector.array_r.copy() for vector in space.getVecs()]
    if space.hasConstant():
        basis.append(np.ones(mat.getLocalSize()[1]))
    return np.column_stack(basis) if basis else None
