"""What optpc asks of a matrix, and how each answer follows from products alone."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from math import inf
from typing import Any, TypeVar

import numpy as np

from optpc.errors import WrongSideError
from optpc.linalg.arrays import EPSILON, Array, DenseOrSparse, adjoint, embed, inner, scale_rows
from optpc.linalg.diagonal import estimate_diagonal
from optpc.linalg.operators import ALONE, Operator, Processes
from optpc.spelling import option

Product = Callable[[Array], Array]
Derived = TypeVar("Derived", bound="Matrix")

# A product may be a finite difference, which leaves half of the digits.
PRODUCT_NOISE = 1e-6
# Beyond this magnitude, or its reciprocal, the entries of Aᴴ A come near overflow or underflow.
_MOST_MAGNITUDE = 1e50


def precision_of(dtype: np.dtype[Any]) -> float:
    """The eps of a type of entries, once they are held in double precision."""
    return max(EPSILON, float(np.finfo(dtype).eps) if dtype.kind in "fc" else 0)


def noise_of(epsilon: float) -> float:
    # Without the ceiling, half precision would excuse errors of a tenth.
    return min(max(1e-10, 100 * epsilon), 5e-3)


class NeedsEntriesError(Exception):
    """Products serve this matrix badly, and it is small enough for its entries to be read."""


class Matrix(Operator):
    """A real or complex matrix of any shape, used in double precision and never modified.

    A new kind of matrix needs only `multiply` and `multiply_adjoint`. It overrides whichever
    other methods it can do better. A Hermitian one is also the `Operator` that the methods
    work on, so nothing lies between them and its kernels.

    With several processes, `shape` and all vectors are those of this process, and every method
    is collective.
    """

    has_entries = False
    """Whether the diagonal and the norms of the columns are read, and not estimated."""
    can_be_gathered = False
    """Whether the caller would answer `NeedsEntriesError` by passing the entries."""
    first_row = 0
    """The number of this process's first row, for messages."""

    def __init__(self, shape: tuple[int, int], dtype: Any, processes: Processes = ALONE) -> None:
        given = np.dtype(dtype)
        super().__init__(shape[0], complex if given.kind == "c" else float, processes)
        self.shape, self._from_products = shape, not self.has_entries
        self.epsilon = precision_of(given)
        """The precision of the user's entries."""
        self.noise = noise_of(self.epsilon)
        """The relative error that rounding may have left in the user's entries."""

    @property
    def global_shape(self) -> tuple[int, int]:
        return self.size, int(self.processes.sum(float(self.shape[1])))

    def multiply_adjoint(self, block: Array) -> Array:
        """Aᴴ @ block as a new array, for a vector or a block."""
        raise NotImplementedError

    def derived(self, matrix: Derived) -> Derived:
        """A matrix that was computed from this one is no more accurate than this one."""
        matrix.epsilon, matrix.noise = self.epsilon, self.noise
        matrix._from_products = self._from_products
        return matrix

    def _by_products(self, shape: tuple[int, int], forward: Product, backward: Product) -> Matrix:
        return self.derived(ProductMatrix(shape, self.dtype, forward, backward, self.processes))

    def checked(self) -> Matrix:
        """Itself, once any check that was put off until its first use has been made."""
        return self

    def in_quickest_storage(self) -> Matrix:
        return self

    def while_cheaper_than_reading(self, unknowns: float) -> AbstractContextManager[None]:
        """Within the block, a product may raise `NeedsEntriesError` if there have been too many."""
        return nullcontext()

    # What the matrix is. Only a matrix without entries draws from `rng`, which has a default.

    def diagonal(self, rng: np.random.Generator | None = None) -> Array:
        """The diagonal of a square matrix. Its estimate assumes that the matrix is definite."""
        rng = rng or self.processes.generator(np.random.default_rng(0))
        return estimate_diagonal(self.multiply, self.rows, self.dtype, rng, self.processes)

    def signed_diagonal(self) -> Array:
        """The diagonal of any square matrix. An estimate has the right signs or phases."""
        if self.has_entries:
            return self.diagonal()
        rng = self.processes.generator(np.random.default_rng(0))
        return estimate_diagonal(
            self.multiply, self.rows, self.dtype, rng, self.processes, definite=False
        )

    def column_norms(self, rng: np.random.Generator | None = None) -> Array:
        """The 2-norms of the columns, without overflow or underflow."""
        n = self.shape[1]
        image = self.multiply(np.sin(np.arange(1, n + 1) ** 1.5))
        size = self.processes.max(float(np.abs(image).max(initial=0)))
        unit = 1.0 if size == 0 or 1 / _MOST_MAGNITUDE < size < _MOST_MAGNITUDE else size
        gram = (self if unit == 1 else self.scaled(None, np.full(n, 1 / unit))).gram()
        return unit * np.sqrt(np.maximum(gram.diagonal(rng), 0))

    def own_columns(self) -> DenseOrSparse | None:
        """The entries of this process's columns, its own rows first. None if there are none."""
        return None

    def nonempty_rows(self, rng: np.random.Generator) -> Array:
        return np.asarray(self.multiply(rng.standard_normal(self.shape[1])) != 0)

    # Only a matrix that `has_entries` has these four.

    @property
    def entry_count(self) -> float:
        """How many entries are stored, over all processes."""
        raise NotImplementedError

    def peaks(self) -> tuple[Array, Array]:
        """The largest absolute value in each row, and in each column."""
        raise NotImplementedError

    def magnitudes(self) -> Matrix:
        """The matrix of absolute values."""
        raise NotImplementedError

    def hermitian_part(self) -> Matrix:
        raise NotImplementedError

    def asymmetry(self, probes: Array, scale: Array | None = None) -> float:
        """About ‖M - Mᴴ‖ / ‖M‖ for M = diag(scale) A diag(scale), from random columns."""
        images = self.multiply(probes if scale is None else scale_rows(scale, probes))
        return self.asymmetry_of(probes, images if scale is None else scale_rows(scale, images))

    def asymmetry_of(self, probes: Array, images: Array) -> float:
        """`asymmetry` from the images of the probes, which it rescales."""
        peak = self.processes.max(float(np.abs(images).max(initial=0)))
        if not 0 < peak < inf:
            return 0.0 if peak == 0 else inf
        images /= peak
        small = self.processes.sum(adjoint(probes) @ images)
        # Each entry is a sum of n random terms, about as large as the norm of an image.
        return float(np.abs(small - adjoint(small)).max() / self.inner(images, images) ** 0.5)

    @property
    def most_asymmetry(self) -> float:
        return max(self.noise, PRODUCT_NOISE) if self._from_products else self.noise

    def require_hermitian(self, probes: Array, scale: Array | None = None) -> None:
        if (skew := self.asymmetry(probes, scale)) > self.most_asymmetry:
            raise WrongSideError(
                "A is not Hermitian (symmetric): scaled to a unit diagonal, it differs from its "
                f"adjoint by about {skew:.1g} of its norm.",
                f"Use {option('side', 'both')} for a nonsymmetric system, or "
                f"{option('side', 'right')}, which needs only products.",
            )

    # Matrices that follow from this one.

    @property
    def adjoint(self) -> Matrix:
        return self._by_products(self.shape[::-1], self.multiply_adjoint, self.multiply)

    def scaled(self, row: Array | None, col: Array | None) -> Matrix:
        """diag(row) A diag(col). None stands for ones."""

        def between(left: Array | None, product: Product, right: Array | None) -> Product:
            def scaled_product(block: Array) -> Array:
                image = product(block if right is None else scale_rows(right, block))
                return image if left is None else scale_rows(left, image)

            return scaled_product

        forward, backward = self.multiply, self.multiply_adjoint
        return self._by_products(
            self.shape,
            between(row, forward, col),
            between(_conjugate(col), backward, _conjugate(row)),
        )

    def scaled_hermitian(self, scale: Array, rng: np.random.Generator) -> Matrix:
        """diag(scale) A diag(scale), after a check that only rounding keeps it from Hermitian."""
        scaled = self.scaled(scale, scale)
        scaled.require_hermitian(scaled.random(rng, 4))
        return scaled

    def restricted(self, rows: Array, columns: Array) -> Matrix:
        """The part that two masks select. All that they leave out must be zero."""
        return self._by_products(
            (int(rows.sum()), int(columns.sum())),
            lambda block: self.multiply(embed(block, columns, 0))[rows],
            lambda block: self.multiply_adjoint(embed(block, rows, 0))[columns],
        )

    def shifted(self, shift: float | Array) -> Matrix:
        """A + diag(shift), for a number or a vector."""
        shifts = np.broadcast_to(shift, self.rows)
        return self._by_products(
            self.shape,
            lambda block: self.multiply(block) + scale_rows(shifts, block),
            lambda block: self.multiply_adjoint(block) + scale_rows(shifts.conj(), block),
        )

    def damped(self, damp: float) -> Matrix:
        """[A; damp I], whose Gram matrix is Aᴴ A + damp² I."""
        m, n = self.shape
        return self._by_products(
            (m + n, n),
            lambda block: np.concatenate([self.multiply(block), damp * block]),
            lambda block: self.multiply_adjoint(block[:m]) + damp * block[m:],
        )

    def gram(self) -> Matrix:
        """Aᴴ A."""
        return self.derived(GramMatrix(self))


class ProductMatrix(Matrix):
    """A matrix that is defined by two functions of a block, which we trust."""

    def __init__(
        self,
        shape: tuple[int, int],
        dtype: Any,
        forward: Product,
        backward: Product,
        processes: Processes = ALONE,
    ) -> None:
        super().__init__(shape, dtype, processes)
        self._forward, self._backward = forward, backward

    def multiply(self, block: Array) -> Array:
        return self._forward(block)

    def multiply_adjoint(self, block: Array) -> Array:
        return self._backward(block)


class GramMatrix(Matrix):
    """Aᴴ A as two products. It is not formed: one dense row of A would fill it."""

    def __init__(self, factor: Matrix) -> None:
        super().__init__((factor.shape[1],) * 2, factor.dtype, factor.processes)
        self._factor = factor
        self.has_single_precision = factor.has_single_precision
        self.lanczos_starts = factor.lanczos_starts

    def multiply(self, block: Array) -> Array:
        return self._factor.multiply_adjoint(self._factor.multiply(block))

    multiply_adjoint = multiply

    def energy(self, block: Array) -> float:
        image = self._factor.multiply(block)
        return self.processes.sum(inner(image, image))


def _conjugate(scales: Array | None) -> Array | None:
    return scales.conj() if scales is not None and scales.dtype.kind == "c" else scales


def in_real_parts(product: Product, block: Array) -> Array:
    """A real matrix times a complex block, whose real and imaginary parts go as columns."""
    pairs = np.ascontiguousarray(block[:, None] if block.ndim == 1 else block, complex).view(float)
    image = np.ascontiguousarray(product(pairs)).view(complex)
    return image[:, 0] if block.ndim == 1 else image
