"""A user's `LinearOperator`, with what it returns checked at every call."""

from __future__ import annotations

from cmath import isfinite
from collections.abc import Iterator
from contextlib import contextmanager
from math import inf, prod
from typing import Any

import numpy as np

from optpc.linalg.arrays import Array, adjoint
from optpc.linalg.memory import fits
from optpc.linalg.rows import mix_rows
from optpc.matrices.base import Matrix, NeedsEntriesError, in_real_parts
from optpc.matrices.checks import require_entries
from optpc.matrices.dense import DENSE_COPIES, DenseMatrix

_COLUMNS_READ_AT_ONCE = 64
# Reading off this many columns takes fewer products than optimising through them would.
_MOST_COLUMNS_READ, _MOST_ENTRIES_READ = 500, 4_000_000
# Without rounding, Lanczos ends after n steps. With it, and no inverse, it can take millions.
_STEPS_PER_UNKNOWN, _LEAST_STEPS = 5, 2500
_MOST_ENTRIES_READ_INSTEAD = 25_000_000
# Loose enough for an operator that works in single precision.
_BLOCK_MISMATCH = 1e-3


class ProductTypeError(TypeError, ValueError):
    """An operator returned another type or shape than it declares."""


class OperatorMatrix(Matrix):
    """Any object with `shape` and `matvec`. It may have `rmatvec`, `matmat` and `rmatmat`."""

    def __init__(self, A: Any, name: str = "A") -> None:
        m, n = map(int, A.shape)
        require_entries((m, n), name)
        dtype = getattr(A, "dtype", None)
        super().__init__((m, n), np.asarray(A.matvec(np.ones(n))).dtype if dtype is None else dtype)
        self._A, self._name = A, name
        self._takes_blocks: dict[str, bool] = {}
        self._products_left = inf

    def multiply(self, block: Array) -> Array:
        if block.dtype.kind == "c" and self.dtype.kind != "c":
            return in_real_parts(self.multiply, block)
        self._count_product()
        return self._product("matvec", "matmat", block, self.shape[0])

    def _count_product(self) -> None:
        self._products_left -= 1
        if self._products_left < 0:
            raise NeedsEntriesError

    def scaled(self, row: Array | None, col: Array | None) -> Matrix:
        """Scales on both sides take the place of the two copies that a product makes."""
        general = super().scaled(row, col)
        if row is None or col is None or np.iscomplexobj(row) or np.iscomplexobj(col):
            return general

        def product(block: Array) -> Array:
            is_vector = block.shape[1:] in ((), (1,))
            if block.dtype != self.dtype or not (is_vector or self._takes_blocks.get("matmat")):
                return general.multiply(block)
            self._count_product()
            if not is_vector:
                return self._call("matmat", block, self.rows, (row, col))
            image = self._call("matvec", block.ravel(), self.rows, (row, col))
            return image.reshape(self.rows, *block.shape[1:])

        return self._by_products(self.shape, product, general.multiply_adjoint)

    def multiply_adjoint(self, block: Array) -> Array:
        if block.dtype.kind == "c" and self.dtype.kind != "c":
            return in_real_parts(self.multiply_adjoint, block)
        try:
            return self._product("rmatvec", "rmatmat", block, self.shape[1])
        except ProductTypeError:
            raise
        except (NotImplementedError, AttributeError, TypeError) as error:
            raise TypeError(
                f"{self._name} cannot multiply by its adjoint ({error}). Give it an rmatvec."
            ) from error

    @property
    def is_quick_to_read(self) -> bool:
        """Whether to read the entries at once. They open every side and method, and the rank."""
        return min(self.shape) <= _MOST_COLUMNS_READ and prod(self.shape) <= _MOST_ENTRIES_READ

    @contextmanager
    def while_cheaper_than_reading(self, unknowns: float) -> Iterator[None]:
        count = prod(self.shape)
        if count <= _MOST_ENTRIES_READ_INSTEAD and fits(DENSE_COPIES * count * self.dtype.itemsize):
            self._products_left = max(_STEPS_PER_UNKNOWN * unknowns, _LEAST_STEPS)
        try:
            yield
        finally:
            self._products_left = inf

    def read_entries(self) -> DenseMatrix:
        """The entries, from a product for each column, or for each row if there are fewer."""
        m, n = self.shape
        product, count = (self.multiply_adjoint, m) if m < n else (self.multiply, n)
        width = _COLUMNS_READ_AT_ONCE
        entries = np.hstack(
            [product(np.eye(count, min(width, count - k), -k)) for k in range(0, count, width)]
        )
        return self.derived(DenseMatrix(adjoint(entries) if m < n else entries))

    def _product(self, for_vector: str, for_block: str, block: Array, rows: int) -> Array:
        if block.ndim == 1:
            return self._call(for_vector, block, rows)
        if block.shape[1] > 1:
            if for_block not in self._takes_blocks:
                if (image := self._first_block(for_vector, for_block, block, rows)) is not None:
                    return image
            elif self._takes_blocks[for_block]:
                return self._call(for_block, block, rows)
        image = np.empty((rows, block.shape[1]), self.dtype)
        for k, column in enumerate(block.T):
            image[:, k] = self._call(for_vector, column, rows)
        return image

    def _first_block(
        self, for_vector: str, for_block: str, block: Array, rows: int
    ) -> Array | None:
        """The product by the operator's own block method, if it proves to have a sound one.

        Every `LinearOperator` has a `matmat`. Where the user gave none, SciPy passes `matvec`
        columns of the shape (n, 1), which many a `matvec` gets wrong, though `cg` works with it.
        That fallback fails on a block without columns, before it has called the user's code.
        """
        self._takes_blocks[for_block] = False
        try:
            getattr(self._A, for_block)(np.empty((len(block), 0), self.dtype))
            image = self._call(for_block, block, rows)
        except Exception:
            return None
        last = self._call(for_vector, block[:, -1], rows)
        if np.abs(image[:, -1] - last).max() > _BLOCK_MISMATCH * np.abs(last).max():
            return None
        self._takes_blocks[for_block] = True
        return image

    def _call(
        self, method: str, block: Array, rows: int, scales: tuple[Array, Array] | None = None
    ) -> Array:
        # Both ways go through a copy: some operators work in place, or reuse their output.
        row, col = scales or (None, None)
        image = np.asarray(getattr(self._A, method)(self._copy(block, col)))
        shape = (rows, *block.shape[1:])
        if image.size != prod(shape) or image.dtype.kind not in "biuf" + self.dtype.kind:
            raise ProductTypeError(
                f"{self._name} returned {image.dtype} of the shape {image.shape}, where "
                f"{self.dtype} of {shape} was due. Correct its {method}, shape or dtype."
            )
        image = self._copy(image.reshape(shape), row)
        # The sum of squares is the quickest pass that shows a NaN, but may overflow by itself.
        if not (isfinite(np.vdot(image, image)) or np.isfinite(image).all()):
            first = int(np.argwhere(~np.isfinite(image))[0, 0])
            raise ValueError(
                f"a product with {self._name} gave NaN or inf in row {first}. Correct its {method}."
            )
        return image

    def _copy(self, block: Array, scale: Array | None) -> Array:
        if scale is None:
            return np.array(block, self.dtype, order="C")
        out = np.empty(block.shape, self.dtype)
        return (
            np.multiply(scale, block, out=out)
            if block.ndim == 1
            else mix_rows(scale, block, out=out)
        )
