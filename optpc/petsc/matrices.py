"""What we read from a PETSc Mat: entries, products and null space. It is never changed."""

from __future__ import annotations

import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from optpc.linalg.arrays import Array, DenseOrSparse, inner
from optpc.petsc.ranks import Ranks

Mat: TypeAlias = Any

# Parts of the names of the types that store their entries, on the host or on a device.
_STORED = ("aij", "dense", "sell", "diagonal", "hypre")
_ASSEMBLED_FROM_PARTS = ("is", "nest")
_NORMAL = ("normal", "normalh")
_VIRTUAL = (*_NORMAL, "transpose", "hermitiantranspose")


def scalar_type() -> np.dtype[Any]:
    """PETSc's scalar type, in double precision."""
    from petsc4py import PETSc

    return np.result_type(PETSc.ScalarType, float)


def is_normal(mat: Mat) -> bool:
    return mat.getType() in _NORMAL


def is_square(mat: Mat) -> bool:
    rows, columns = mat.getSize()
    return bool(rows == columns)


@contextmanager
def _destroying(*objects: Any) -> Iterator[tuple[Any, ...]]:
    """Free parallel objects on time. Left to Python, they would stay until PETSc ends."""
    try:
        yield objects
    finally:
        for each in objects:
            each.destroy()


@contextmanager
def adjoint_of(mat: Mat) -> Iterator[Mat]:
    """Aᴴ, as a Mat that refers to A."""
    empty = type(mat)()
    create = empty.createHermitianTranspose if scalar_type().kind == "c" else empty.createTranspose
    with _destroying(create(mat)) as (flipped,):
        yield flipped


def _drop_locals(error: BaseException | None) -> None:
    """Make the frames of a failed shell let go of our Vecs, before those are destroyed.

    They would otherwise become garbage on the failing rank alone, and PetscFinalize would hang.
    """
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        traceback.clear_frames(error.__traceback__)
        error = error.__cause__


class Products:
    """A Mat as a function of NumPy blocks. If a rank's product raises, all ranks do."""

    def __init__(self, mat: Mat, ranks: Ranks) -> None:
        self._mat, self._ranks = mat, ranks
        self.dtype = scalar_type()

    def multiply(self, block: Array) -> Array:
        with _destroying(*self._mat.createVecs()) as (x, y):
            return self._by_column(self._mat.mult, x, y, block)

    def multiply_adjoint(self, block: Array) -> Array:
        # A real shell seldom offers the Hermitian product.
        product = self._mat.multHermitian if self.dtype.kind == "c" else self._mat.multTranspose
        with _destroying(*self._mat.createVecs()) as (x, y):
            return self._by_column(product, y, x, block)

    def _by_column(self, product: Any, x: Any, y: Any, block: Array) -> Array:
        columns = block[:, None] if block.ndim == 1 else block
        image = np.empty((y.getLocalSize(), columns.shape[1]), self.dtype)
        for k in range(columns.shape[1]):
            x.array_w[:] = columns[:, k]
            # A shell may communicate, so no rank may start a product after another has failed.
            with self._ranks.failing_together():
                try:
                    product(x, y)
                except Exception as error:
                    _drop_locals(error)
                    raise ValueError(
                        f"a product with the {self._mat.getType()} matrix failed: "
                        f'{error.__cause__ or error}. side="symmetric" needs its mult, and the '
                        "other sides its multTranspose too."
                    ) from error
                if not np.isfinite(y.array_r).all():
                    raise ValueError(
                        f"a product with the {self._mat.getType()} matrix gave NaN or inf. Check "
                        "its entries, or the function that multiplies by it."
                    )
            image[:, k] = y.array_r
        return image[:, 0] if block.ndim == 1 else image


def _probes(mat: Mat, ranks: Ranks) -> Array:
    return ranks.generator(np.random.default_rng(0)).standard_normal((mat.getLocalSize()[1], 2))


def acts_alike(first: Mat, second: Mat, ranks: Ranks) -> bool:
    """Whether two Mats with the same layout give the same products, up to rounding."""
    probes = _probes(first, ranks)
    one, other = (Products(mat, ranks).multiply(probes) for mat in (first, second))
    return _agree(one, other, ranks)


def is_gram(gram: Mat, mat: Mat, ranks: Ranks) -> bool:
    """Whether `gram` is another Mat that multiplies as matᴴ mat does."""
    if gram.getId() == mat.getId() or not is_square(gram):
        return False
    probes, products = _probes(mat, ranks), Products(mat, ranks)
    image = products.multiply_adjoint(products.multiply(probes))
    return _agree(image, Products(gram, ranks).multiply(probes), ranks)


def _agree(one: Array, other: Array, ranks: Ranks) -> bool:
    error, size = (ranks.max(np.abs(block).max(initial=0)) for block in (other - one, one))
    return error <= 1e-10 * size


def asymmetry(probes: Array, image: Array, ranks: Ranks) -> float:
    """About ‖M - Mᴴ‖ / ‖M‖ in the Frobenius norm, from M times two Gaussian columns."""
    peak = ranks.max(np.abs(image).max(initial=0))
    if not 0 < peak < np.inf:
        return 0.0
    image = image / peak
    skew = np.vdot(probes[:, 0], image[:, 1]) - np.vdot(image[:, 0], probes[:, 1])
    real, imaginary, size = ranks.sum(np.array([skew.real, skew.imag, inner(image, image)]))
    return float(np.hypot(real, imaginary) / size**0.5)


def is_nonsymmetric(mat: Mat, ranks: Ranks) -> bool:
    """Whether a square Mat is plainly not Hermitian."""
    probes = _probes(mat, ranks)
    try:
        return asymmetry(probes, Products(mat, ranks).multiply(probes), ranks) > 1e-10
    except ValueError:
        return False


@contextmanager
def _errors_unprinted() -> Iterator[None]:
    from petsc4py import PETSc

    PETSc.Sys.pushErrorHandler("python")
    try:
        yield
    finally:
        PETSc.Sys.popErrorHandler()


def _entries(mat: Mat, ranks: Ranks) -> DenseOrSparse | None:
    from petsc4py import PETSc

    kind = mat.getType()
    if kind in ("seqaij", "mpiaij"):
        return _rows(mat)
    if any(part in kind for part in _STORED):
        # Without the second argument, PETSc converts the user's matrix in place.
        with _destroying(mat.convert("aij", PETSc.Mat())) as (copy,):
            return _rows(copy)
    if kind not in _VIRTUAL + _ASSEMBLED_FROM_PARTS:
        return None
    # These may be made of shells, or carry a shift or a scale that the conversion drops.
    try:
        with _errors_unprinted():
            copy = mat.convert("aij", PETSc.Mat())
    except PETSc.Error:
        return None
    with _destroying(copy):
        return _rows(copy) if acts_alike(mat, copy, ranks) else None


def _rows(aij: Mat) -> DenseOrSparse:
    starts, columns, values = aij.getValuesCSR()
    return sp.csr_array(
        (values.astype(scalar_type(), copy=False), columns, starts),
        shape=(len(starts) - 1, aij.getSize()[1]),
    )


def local_rows(mat: Mat, ranks: Ranks) -> DenseOrSparse | None:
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


def clear_constrained_columns(rows: DenseOrSparse, mat: Mat, ranks: Ranks) -> None:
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
    with _destroying(PETSc.Scatter().create(marks, wanted, seen, None), marks) as (scatter, _):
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
