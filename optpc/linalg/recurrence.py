"""The two vectors that the Lanczos iteration on diag(scale) M diag(scale) carries along."""

from __future__ import annotations

import numpy as np

from optpc.linalg import kernels
from optpc.linalg.arrays import Array, empty_block, inner, scale_rows
from optpc.linalg.rows import mix_rows

CHUNK = 128
"""The kernels sum over this many rows at a time, so threads must share the rows in multiples."""

_LEAST_WEIGHT = 1e-290


class Recurrence:
    """`current` is the Lanczos vector times `scale` and `norm`, which M multiplies as it is.

    A step writes the next one over `other`, the one before it::

        other = gain * weights * (M @ current) - keep * other - alpha / norm * current

    The vectors may be blocks, which then count as one long vector. `start` has the length `norm`.
    """

    def __init__(self, scale: Array, start: Array, norm: float) -> None:
        self.weights = np.maximum(scale * scale, _LEAST_WEIGHT, dtype=float)
        self._reciprocals = 1 / self.weights
        roots = np.sqrt(self.weights)
        self.current = roots * start if start.ndim == 1 else mix_rows(roots, start)
        self.other = empty_block(start.shape, start.dtype)
        self.other[...] = 0
        self.norm = self.previous_norm = norm
        self.sums = np.zeros(-(-len(start) // CHUNK))
        self.image: Array | None = None
        """M @ current, between the two halves of a step that is not fused."""

    @property
    def gain(self) -> float:
        return 1 / self.norm

    @property
    def keep(self) -> float:
        return self.norm / self.previous_norm

    @property
    def for_kernel(self) -> tuple[Array, ...]:
        return self.current, self.other, self.weights, self._reciprocals, self.sums

    def total(self) -> float:
        """Of the sums that a kernel left, in the order in which the kernels add them."""
        return float(self.sums.cumsum()[-1:].sum())

    def combine(self, alpha: float) -> float:
        """The step, from `image`. Returns this process's share of the square of the next norm."""
        image, self.image, other = self.image, None, self.other
        assert image is not None
        rows, shift = len(other), alpha / self.norm
        width = other.nbytes // (8 * rows or 1)
        if kernels.native is not None and width in (1, 2, 4):
            image = np.ascontiguousarray(image, other.dtype)
            arguments = image, self.gain, self.keep, shift, rows, width
            return float(kernels.native.lanczos_combine(self.for_kernel, *arguments))
        other *= -self.keep
        other += scale_rows(self.gain * self.weights, image)
        other -= shift * self.current
        return inner(other, scale_rows(self._reciprocals, other))

    def turn(self, norm: float) -> None:
        """End a step, whose new vector has this norm."""
        self.current, self.other = self.other, self.current
        self.norm, self.previous_norm = norm, self.norm
