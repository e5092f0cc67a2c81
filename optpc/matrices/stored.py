"""What sparse and dense matrices share: this process holds all of their entries."""

from __future__ import annotations

from abc import abstractmethod
from functools import cached_property
from typing import Any, cast

import numpy as np
import scipy.sparse as sp

from optpc.errors import NotPositiveDefiniteError, WrongSideError
from optpc.linalg.arrays import EPSILON, Array, DenseOrSparse, adjoint, densified, stored_values
from optpc.linalg.memory import fits
from optpc.matrices.base import Matrix
from optpc.matrices.checks import checked_entries, position
from optpc.spelling import option

# The Gram matrix is formed if it is small, or has at most this many times the entries of A.
_GRAM_ENTRIES, _GRAM_GROWTH = 1e7, 30
LARGEST_UNIT_ENTRY = 1e100


class StoredMatrix(Matrix):
    """`given` holds the entries. If they are the user's, `unchecked` is their name in errors."""

    has_entries = True
    _numbers: Array | None = None
    """The user's number for each row, if some rows have been left out."""

    def __init__(self, given: Any, *, unchecked: str | None = None) -> None:
        super().__init__(given.shape, given.dtype)
        self.given, self._unchecked = given, unchecked

    @cached_property
    def entries(self) -> DenseOrSparse:
        """A finite ndarray or CSR array in double precision, which may be the user's memory.

        It is made on first use, because tall data is read from `given` a few rows at a time.
        """
        return checked_entries(self.given, self._unchecked) if self._unchecked else self.given

    def checked(self) -> StoredMatrix:
        assert self.entries is not None
        return self

    def with_entries(self, entries: DenseOrSparse) -> StoredMatrix:
        """A matrix of these dense or CSR entries, which were computed from this one's."""
        from optpc.matrices import from_entries

        return self.derived(from_entries(entries))

    def to_dense(self) -> Array:
        return densified(self.entries)

    def own_columns(self) -> DenseOrSparse:
        return self.entries

    def diagonal(self, rng: np.random.Generator | None = None) -> Array:
        return cast(Array, self.entries.diagonal())

    @abstractmethod
    def column_norms(self, rng: np.random.Generator | None = None) -> Array: ...

    @abstractmethod
    def nonempty_rows(self, rng: np.random.Generator | None = None) -> Array: ...

    @property
    def entry_count(self) -> float:
        return float(self.entries.size)

    def magnitudes(self) -> StoredMatrix:
        return self.with_entries(abs(self.entries))

    def multiply_magnitudes(self, vector: Array) -> Array:
        """|A| @ vector, for a real one in double precision."""
        return self.magnitudes().multiply(vector)

    def hermitian_part(self) -> StoredMatrix:
        return self.with_entries(self.entries / 2 + adjoint(self.entries) / 2)

    @abstractmethod
    def scaled(self, row: Array | None, col: Array | None) -> StoredMatrix: ...

    @abstractmethod
    def shifted(self, shift: float | Array) -> StoredMatrix: ...

    @cached_property
    def adjoint(self) -> StoredMatrix:
        flipped = adjoint(self.entries)
        return self.with_entries(flipped.tocsr() if sp.issparse(flipped) else flipped)

    def restricted(self, rows: Array, columns: Array) -> StoredMatrix:
        part = self.entries if rows.all() else self.entries[rows]
        matrix = self.with_entries(part if columns.all() else part[:, columns])
        matrix._numbers = np.flatnonzero(rows)
        return matrix

    def damped(self, damp: float) -> StoredMatrix:
        m, n = self.shape
        if sp.issparse(self.entries) or n > m:
            parts = [sp.csr_array(self.entries), damp * sp.eye_array(n, format="csr")]
            return self.with_entries(sp.csr_array(sp.vstack(parts)))
        return self.with_entries(np.vstack([self.entries, damp * np.eye(n)]))

    @property
    def most_gram_entries(self) -> float:
        """A bound on the number of entries of Aᴴ A, known before it is formed."""
        return float(self.shape[1]) ** 2

    def stored_gram(self) -> StoredMatrix:
        gram = adjoint(self.entries) @ self.entries
        if sp.issparse(gram):
            gram = sp.csr_array(gram)
            gram.sort_indices()
        return self.with_entries(gram)

    def gram(self) -> Matrix:
        """Aᴴ A: stored, unless a dense row or a wide shape would make it far larger than A."""
        count = self.most_gram_entries
        if count > max(_GRAM_ENTRIES, _GRAM_GROWTH * self.entries.size) or not fits(48 * count):
            return super().gram()
        return self.stored_gram().in_quickest_storage()

    def require_hermitian(self, probes: Array, scale: Array | None = None) -> None:
        # Two products clear a Hermitian matrix. Any other is searched for the entry at fault.
        if self.asymmetry(probes, scale) > 1e-12:
            self.scaled_hermitian(np.ones(self.rows) if scale is None else scale)

    def scaled_hermitian(
        self, scale: Array, rng: np.random.Generator | None = None
    ) -> StoredMatrix:
        """The result is exactly Hermitian: what rounding has left of asymmetry is averaged out."""
        with np.errstate(over="ignore"):
            scaled = self.scaled(scale, scale)
        if scaled.is_plainly_hermitian():
            return scaled
        unit = scaled.entries
        skew = abs(unit - adjoint(unit))
        if (size := float(stored_values(skew).max(initial=0))) > self.most_asymmetry:
            error = self._not_hermitian_at(*position(skew, int(stored_values(skew).argmax())))
            error.asymmetry = size
            raise error
        return self.with_entries((unit + adjoint(unit)) / 2)

    def is_plainly_hermitian(self) -> bool:
        """Whether a matrix with a unit diagonal is Hermitian but for the rounding of its scaling.

        Raises `NotPositiveDefiniteError` if an entry is huge.
        """
        unit = self.entries
        values = stored_values(unit)
        for part in (values.real, values.imag) if values.dtype.kind == "c" else (values,):
            if not max(-part.min(initial=0), part.max(initial=0)) < LARGEST_UNIT_ENTRY:
                raise NotPositiveDefiniteError("an entry is far larger than the diagonal allows")
        # Two products tell, and need no transposed copy.
        probe = 2 + np.sin(np.arange(self.rows) ** 1.5)
        return bool(np.abs(unit @ probe - (unit.T @ probe).conj()).max() <= 64 * EPSILON)

    def _not_hermitian_at(self, row: int, column: int) -> WrongSideError:
        i, j = (row, column) if self._numbers is None else self._numbers[[row, column]]
        entry, mirror = self.entries[row, column], self.entries[column, row]
        clash = "which is not real" if i == j else f"but A[{j}, {i}] is {mirror:.12g}"
        return WrongSideError(
            f"A is not Hermitian (symmetric): A[{i}, {j}] is {entry:.12g} {clash}.",
            f"Use {option('side', 'both')} for a nonsymmetric system, or pass "
            "(A + A.conj().T) / 2 if the difference is noise.",
        )
