"""What we read from a PETSc Mat: its entries and its null space. It is never changed."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import scipy.sparse as sp

from optpc.linalg.arrays import Array, DenseOrSparse
from optpc.linalg.operators import Processes
from optpc.petsc.shell import Mat, acts_alike, destroying, scalar_type

# Parts of the names of the types that store their entries, on the host or on a device.
_STORED = ("aij", "dense", "sell", "diagonal", "hypre")
_ASSEMBLED_FROM_PARTS = ("is", "nest")
_NORMAL = ("normal", "normalh")
_VIRTUAL = (*_NORMAL, "transpose", "hermitiantranspose")


def is_normal(mat: Mat) -> bool:
    return mat.getType() in _NORMAL


@contextmanager
def adjoint_of(mat: Mat) -> Iterator[Mat]:
    """Aᴴ, as a Mat that refers to A."""
    empty = type(mat)()
    create = empty.createHermitianTranspose if scalar_type().kind == "c" else empty.createTranspose
    with destroying(create(mat)) as (flipped,):
        yield flipped


@contextmanager
def _errors_unprinted() -> Iterator[None]:
    from petsc4py import PETSc

    PETSc.Sys.pushErrorHandler("python")
    try:
        yield
    finally:
        PETSc.Sys.popErrorHandler()


def _entries(mat: Mat, ranks: Processes) -> DenseOrSparse | None:
    from petsc4py import PETSc

    kind = mat.getType()
    if kind in ("seqaij", "mpiaij"):
        return _rows(mat)
    if any(part in kind for part in _STORED):
        # Without the second argument, PETSc converts the user's matrix in place.
        with destroying(mat.convert("aij", PETSc.Mat())) as (copy,):
            return _rows(copy)
    if kind not in _VIRTUAL + _ASSEMBLED_FROM_PARTS:
        return None
    # These may be made of shells, or carry a shift or a scale that the conversion drops.
    try:
        with _errors_unprinted():
            copy = mat.convert("aij", PETSc.Mat())
    except PETSc.Error:
        return None
    with destroying(copy):
        return _rows(copy) if acts_alike(mat, copy, ranks) else None


def _rows(aij: Mat) -> DenseOrSparse:
    starts, columns, values = aij.getValuesCSR()
    return sp.csr_array(
        (values.astype(scalar_type(), copy=False), columns, starts),
        shape=(len(starts) - 1, aij.getSize()[1]),
    )


def local_rows(mat: Mat, ranks: Processes) -> DenseOrSparse | None:
    """A CSR copy of this rank's rows, with global column numbers. None for a shell."""
    rows = _entries(mat, ranks)
    if rows is None:
        return None
    rows.eliminate_zeros()
    with ranks.failing_together():
        finite = np.isfinite(rows.data)
        if not finite.all():
            entry = int(finite.argmin())
            i = mat.getOwnershipRange()[0] + rows.indptr.searchsorted(entry, "right") - 1
            raise ValueError(
                f"A[{i}, {rows.indices[entry]}] is {rows.data[entry]}. "
                "Replace every NaN and inf with a number."
            )
    return rows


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
    with destroying(PETSc.Scatter().create(marks, wanted, seen, None), marks) as (scatter, _):
        scatter.scatter(marks, seen)
    cleared = (seen.array_r != 0)[positions]
    cleared[rows.indptr[lone]] = False
    rows.data[cleared] = 0
    rows.eliminate_zeros()


def null_space(*mats: Mat) -> Array | None:
    """This rank's rows of a basis of the first null space that one of the Mats has attached."""
    for mat in mats:
        if space := mat.getNullSpace():
            basis = [vector.array_r.copy() for vector in space.getVecs()]
            if space.hasConstant():
                basis.append(np.ones(mat.getLocalSize()[1]))
            if basis:
                return np.column_stack(basis)
    return None
