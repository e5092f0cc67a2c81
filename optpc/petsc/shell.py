"""A PETSc Mat as a `Matrix` that is known by its products, and what those can tell of it."""

from __future__ import annotations

import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from optpc.linalg.arrays import Array
from optpc.linalg.operators import Processes
from optpc.matrices.base import PRODUCT_NOISE, Matrix, in_real_parts
from optpc.spelling import option

Mat: TypeAlias = Any


def scalar_type() -> np.dtype[Any]:
    """PETSc's scalar type, in double precision."""
    from petsc4py import PETSc

    return np.result_type(PETSc.ScalarType, float)


def is_double() -> bool:
    from petsc4py import PETSc

    return bool(scalar_type() == PETSc.ScalarType)


def is_square(mat: Mat) -> bool:
    rows, columns = mat.getSize()
    return bool(rows == columns)


@contextmanager
def destroying(*objects: Any) -> Iterator[tuple[Any, ...]]:
    """Free parallel objects on time. Left to Python, they would stay until PETSc ends."""
    try:
        yield objects
    finally:
        for each in objects:
            each.destroy()


@contextmanager
def errors_unprinted() -> Iterator[None]:
    from petsc4py import PETSc

    PETSc.Sys.pushErrorHandler("python")
    try:
        yield
    finally:
        PETSc.Sys.popErrorHandler()


class ShellMatrix(Matrix):
    """Any Mat, by its products alone. If one rank's product raises, all ranks do."""

    def __init__(self, mat: Mat, ranks: Processes) -> None:
        super().__init__(mat.getLocalSize(), scalar_type(), ranks)
        self._mat, self.first_row, self.noise = mat, mat.getOwnershipRange()[0], PRODUCT_NOISE

    def multiply(self, block: Array) -> Array:
        with destroying(*self._mat.createVecs()) as (x, y):
            return self._by_column(self._mat.mult, x, y, block)

    def multiply_adjoint(self, block: Array) -> Array:
        # A real shell seldom offers the Hermitian product.
        product = self._mat.multHermitian if self.dtype.kind == "c" else self._mat.multTranspose
        with destroying(*self._mat.createVecs()) as (x, y):
            return self._by_column(product, y, x, block)

    def _by_column(self, product: Any, x: Any, y: Any, block: Array) -> Array:
        if block.dtype.kind == "c" and self.dtype.kind != "c":
            return in_real_parts(partial(self._by_column, product, x, y), block)
        columns = block[:, None] if block.ndim == 1 else block
        image = np.empty((y.getLocalSize(), columns.shape[1]), self.dtype)
        for k in range(columns.shape[1]):
            x.array_w[:] = columns[:, k]
            # A shell may communicate, so no rank may start a product after another has failed.
            with self.processes.failing_together():
                try:
                    product(x, y)
                except Exception as error:
                    drop_locals(error)
                    raise ValueError(
                        f"a product with the {self._mat.getType()} matrix failed: "
                        f"{error.__cause__ or error}. {option('side', 'symmetric')} needs its "
                        "mult, and the other sides its multTranspose too."
                    ) from error
                if not np.isfinite(y.array_r).all():
                    raise ValueError(
                        f"a product with the {self._mat.getType()} matrix gave NaN or inf. Check "
                        "its entries, or the function that multiplies by it."
                    )
            image[:, k] = y.array_r
        return image[:, 0] if block.ndim == 1 else image


def drop_locals(error: BaseException | None) -> None:
    """Make the frames of a failed shell let go of our Vecs, before those are destroyed.

    They would otherwise become garbage on the failing rank alone, and PetscFinalize would hang.
    """
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        traceback.clear_frames(error.__traceback__)
        error = error.__cause__


def annihilates(mat: Mat, vectors: Array, ranks: Processes) -> bool:
    """Whether each row of a Mat takes the columns to zero, up to its own rounding."""
    products = ShellMatrix(mat, ranks)
    sizes = np.abs(vectors).sum(axis=1, keepdims=True)
    uncancelled = np.abs(products.multiply(sizes * _probes(mat, ranks))).sum(axis=1, keepdims=True)
    return not ranks.any((np.abs(products.multiply(vectors)) > 1e-10 * uncancelled).any())


def _probes(mat: Mat, ranks: Processes) -> Array:
    return ranks.generator(np.random.default_rng(0)).standard_normal((mat.getLocalSize()[1], 2))


def acts_alike(first: Mat, second: Mat, ranks: Processes) -> bool:
    """Whether two Mats with the same layout give the same products, up to rounding."""
    probes = _probes(first, ranks)
    one, other = (ShellMatrix(mat, ranks).multiply(probes) for mat in (first, second))
    return _agree(one, other, ranks)


def is_gram(gram: Mat, mat: Mat, ranks: Processes) -> bool:
    """Whether `gram` is another Mat that multiplies as matᴴ mat does."""
    if gram == mat or not is_square(gram):
        return False
    probes, products = _probes(mat, ranks), ShellMatrix(mat, ranks)
    image = products.multiply_adjoint(products.multiply(probes))
    return _agree(image, ShellMatrix(gram, ranks).multiply(probes), ranks)


def _agree(one: Array, other: Array, ranks: Processes) -> bool:
    error, size = (ranks.max(np.abs(block).max(initial=0)) for block in (other - one, one))
    return error <= 1e-10 * size


def is_nonsymmetric(mat: Mat, ranks: Processes) -> bool:
    """Whether a square Mat is plainly not Hermitian."""
    try:
        return ShellMatrix(mat, ranks).asymmetry(_probes(mat, ranks)) > 1e-10
    except ValueError:
        return False
