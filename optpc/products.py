"""A user's `LinearOperator` or function, with what it returns checked at every call."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from optpc import validation
from optpc.linalg.arrays import Array, scale_rows

_READ_WIDTH = 64


def is_operator(A: Any) -> bool:
    return hasattr(A, "matvec") and hasattr(A, "shape")


def _has_block_product(A: Any, name: str) -> bool:
    """SciPy's fallback passes columns of shape (n, 1), which many a `matvec` mishandles."""
    if not isinstance(A, LinearOperator):
        return hasattr(A, name)
    if hasattr(A, given := f"_CustomLinearOperator__{name}_impl"):
        return getattr(A, given) is not None
    return getattr(type(A), f"_{name}") is not getattr(LinearOperator, f"_{name}")


class Products:
    """`A @ block` in double precision, for a vector or a block, through `matmat` if A has one."""

    def __init__(self, A: Any, name: str = "A", *, flipped: bool = False) -> None:
        self._A, self._name, self._flipped = A, name, flipped
        m, n = map(int, A.shape)
        if 0 in (m, n):
            validation.as_matrix(np.empty((m, n)), name)
        self.shape = (n, m) if flipped else (m, n)
        self.dtype = np.result_type(getattr(A, "dtype", None) or float, float)
        self.asymmetry = validation.asymmetry_allowed(A)
        self._vector, self._block = ("rmatvec", "rmatmat") if flipped else ("matvec", "matmat")
        self._takes_blocks = _has_block_product(A, self._block)

    @cached_property
    def adjoint(self) -> Products:
        return Products(self._A, self._name, flipped=not self._flipped)

    def __matmul__(self, block: Array) -> Array:
        if block.dtype.kind == "c" and self.dtype.kind != "c":
            return self @ block.real + 1j * (self @ block.imag)
        if block.ndim == 1:
            return self._call(self._vector, block)
        if self._takes_blocks:
            return self._call(self._block, block)
        return np.column_stack([self._call(self._vector, column) for column in block.T])

    def _call(self, method: str, block: Array) -> Array:
        try:
            # A copy, since some operators work in place.
            image = np.asarray(getattr(self._A, method)(np.array(block, self.dtype, order="C")))
        except (NotImplementedError, AttributeError, TypeError) as error:
            if not self._flipped:
                raise
            raise TypeError(
                f"{self._name} cannot multiply by its adjoint ({error}). Give it an rmatvec."
            ) from error
        shape = (self.shape[0], *block.shape[1:])
        if image.size != np.prod(shape) or not np.can_cast(image.dtype, self.dtype, "same_kind"):
            raise ValueError(
                f"{self._name} returned {image.dtype} of the shape {image.shape}, where "
                f"{self.dtype} of {shape} was due. Correct its {method}, shape or dtype."
            )
        if not (finite := np.isfinite(image)).all():
            row = int(np.argwhere(~finite.reshape(shape))[0, 0])
            raise ValueError(
                f"a product with {self._name} gave NaN or inf in row {row}. Correct its {method}."
            )
        # Also a copy, since some return a buffer that they will use again.
        return np.array(image.reshape(shape), self.dtype, order="C")

    def to_dense(self) -> Array:
        m, n = self.shape
        if m < n:
            return self.adjoint.to_dense().conj().T
        starts = range(0, n, _READ_WIDTH)
        return np.hstack([self @ np.eye(n, min(_READ_WIDTH, n - k), -k) for k in starts])


def scaled_inverse(inverse: Any, baseline: Array, active: Array) -> Callable[[Array], Array] | None:
    """`inverse=` in the coordinates of a matrix whose active columns were scaled by `baseline`."""
    if inverse is None:
        return None
    n = len(active)
    if sp.issparse(inverse) or isinstance(inverse, np.ndarray):
        apply = validation.as_matrix(inverse, "inverse")
    elif is_operator(inverse):
        apply = Products(inverse, "inverse")
    elif callable(inverse):
        dtype = np.asarray(inverse(np.ones(n))).dtype
        apply = Products(LinearOperator((n, n), inverse, dtype=dtype), "inverse")
    else:
        raise TypeError(
            f"inverse= is a {type(inverse).__name__}. Pass a LinearOperator, a matrix or a "
            "function of a vector. For PyAMG that is solver.aspreconditioner()."
        )
    if apply.shape != (n, n):
        raise ValueError(f"inverse= has the shape {apply.shape}. Pass one of the shape {(n, n)}.")

    def scaled(block: Array) -> Array:
        whole = np.zeros((n, *block.shape[1:]), block.dtype)
        whole[active] = scale_rows(1 / baseline, block)
        return scale_rows(1 / baseline, (apply @ whole)[active])

    return scaled
