"""Data in single or half precision: which corrections to x only fit the rounding of A.

If the rank of A is deficient at the precision of its entries, rounding leaves tiny singular values
in place of the zeros. A solver that goes on for long enough divides by them, and x becomes huge.
"""

from __future__ import annotations

from functools import cached_property
from math import sqrt

import numpy as np

from optpc.linalg.arrays import EPSILON, Array, norms, scale_rows
from optpc.matrices import Matrix

_PROBES = 4


class NoiseFloor:
    """Rounding leaves singular values up to `share` of the largest, or `level` to unit columns."""

    def __init__(self, A: Matrix, damp: float = 0.0) -> None:
        from optpc.reductions.precision import ROUNDINGS

        self._A, self._damp = A, damp
        m, n = A.shape
        self.share = 2 * ROUNDINGS * A.epsilon
        self.level = self.share * sqrt(max(n / m, 1))

    @classmethod
    def of(cls, A: Matrix, damp: float = 0.0) -> NoiseFloor | None:
        """None in double precision, where the solvers' own rounding is as large."""
        return cls(A, damp) if A.epsilon > EPSILON else None

    @cached_property
    def is_rounded(self) -> bool:
        """False if all entries look exact, as small integers do."""
        from optpc.reductions.precision import has_rounded_entries

        return has_rounded_entries(self._A)

    def _terms(self, step: Array) -> Array:
        """For each row, about the 2-norm of the terms that its product with the step sums."""
        unit = norms(step[:, None])[0] or 1.0
        images = self._A.multiply(scale_rows(step / unit, self._probes))
        return np.asarray(norms(images.T) * (unit / sqrt(_PROBES)))

    @cached_property
    def _probes(self) -> Array:
        return np.random.default_rng(0).standard_normal((self._A.shape[1], _PROBES))

    @cached_property
    def _row_weights(self) -> Array:
        lengths = self._terms(np.ones(self._A.shape[1]))
        return np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > 0)

    def is_null(self, step: Array, margin: float = 1.0) -> bool:
        """Whether A @ step cancels to the rounding of its terms. No units of A change that."""
        both = np.column_stack([self._A.multiply(step), self._terms(step)])
        image, terms = norms(both)
        image = np.hypot(image, self._damp * norms(step[:, None])[0])
        # Long rows would hide what the step does for the short ones.
        even_image, even_terms = norms(scale_rows(self._row_weights, both))
        level = margin * self.level
        cancels = image < level * terms and even_image < level * even_terms
        return bool(cancels) and self.is_rounded
