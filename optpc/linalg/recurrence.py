"""The two vectors that the Lanczos iteration on diag(scale) M diag(scale) carries along."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from optpc.linalg import kernels
from optpc.linalg.arrays import Array, aligned_block, inner, scale_rows
from optpc.linalg.rows import mix_rows

CHUNK = 128
"""The kernels sum over this many rows at a time, so threads must share the rows in multiples."""

_LEAST_WEIGHT = 1e-290


class Recurrence:
    """`current` is the Lanczos vector times `scale` and `norm`, which M multiplies as it is.

    A step writes the next one over `other`, the one before it::

        other = (weights * (M @ current) - alpha * current) / norm - norm / previous_norm * other

    The vectors may be blocks, which then count as one long vector. `start` has the length `norm`.
    With `rounded`, an operator may use its entries in single precision.
    """

    def __init__(self, scale: Array, start: Array, norm: float, *, rounded: bool) -> None:
        self.weights = np.maximum(scale * scale, _LEAST_WEIGHT, dtype=float)
        self.current, self.other = aligned_block((2, *start.shape), start.dtype)
        if start.ndim == 1:
            np.multiply(np.sqrt(self.weights), start, out=self.current)
        else:
            mix_rows(np.sqrt(self.weights), start, out=self.current)
        self.other.fill(0)
        self._reciprocals, self._sums = 1 / self.weights, np.empty(-(-len(start) // CHUNK))
        self.is_rounded = rounded
        self.norm = self.previous_norm = norm
        self.image: Array | None = None
        """M @ current, between the two halves of a step that is not fused."""

    @property
    def gain(self) -> float:
        return 1 / self.norm

    @property
    def for_kernel(self) -> tuple[object, ...]:
        vectors = self.current, self.other, self.weights, self._reciprocals, self._sums
        return *vectors, self.norm, self.previous_norm

    def combine(self, alpha: float) -> float:
        """The step, from `image`. Returns this process's share of the square of the next norm."""
        image, self.image, other = self.image, None, self.other
        assert image is not None
        rows = len(other)
        width = other.nbytes // (8 * rows or 1)
        if kernels.native is not None and width in (1, 2, 4):
            image = np.ascontiguousarray(image, other.dtype)
            return float(kernels.native.lanczos_combine(self.for_kernel, image, alpha, rows, width))
        other *= -self.norm / self.previous_norm
        other += scale_rows(self.gain * self.weights, image)
        other -= alpha / self.norm * self.current
        return inner(other, scale_rows(self._reciprocals, other))

    def turn(self, norms: list[float]) -> None:
        """End some steps, whose new vectors have these norms."""
        if len(norms) % 2:
            self.current, self.other = self.other, self.current
        self.previous_norm, self.norm = [self.norm, *norms[-2:]][-2:]

    def saved(self) -> tuple[Array, Array, float, float]:
        return self.current.copy(), self.other.copy(), self.norm, self.previous_norm

    def restore(self, saved: tuple[Array, Array, float, float]) -> None:
        self.current[...], self.other[...], self.norm, self.previous_norm = saved

    def advance_by(self, kernel: Callable[..., int], steps: int) -> tuple[Array, Array]:
        """`Operator.lanczos` by a kernel that takes all the steps, and returns how many."""
        alphas, betas = np.empty(steps), np.empty(steps)
        done = kernel(self.for_kernel, alphas, betas, steps)
        self.turn(betas[:done].tolist())
        return alphas[:done], betas[:done]
