"""A positive definite operator with a way to its low end: a factor, or products alone."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from math import inf

import numpy as np

from optpc.errors import NotPositiveDefiniteError
from optpc.linalg.blocks import EPSILON, Array
from optpc.linalg.iterative import IterativeInverse, chebyshev, conjugate_gradients
from optpc.linalg.lanczos import HIGH, LOW, Lanczos
from optpc.linalg.operators import Operator

_FIRST_STEPS = 12
# A time limit cuts a measurement short only once it has had this many steps.
_STEPS_ALWAYS_GRANTED = 400
_MOST_STEPS_AT_ONCE = 200
# Products cannot tell an eigenvalue this far below the largest from zero.
_SINGULAR = 50 * EPSILON
# Beyond this condition number, rounding the matrix to float32 moves its low end.
_SINGLE_PRECISION_COND = 1e6


@dataclass(frozen=True)
class Spectrum:
    """The extreme eigenvalues or singular values. Unless `converged`, they err inward."""

    smallest: float
    largest: float
    converged: bool = True

    @property
    def cond(self) -> float:
        return self.largest / self.smallest if self.smallest > 0 else inf


def _never() -> bool:
    return False


class Pencil:
    """The eigenvalues of diag(s) M diag(s) for any s, and solves with M.

    The first measurement should be of M itself. It starts on products alone, and turns to a
    factorisation as soon as the steps that it has needed show that one is cheaper.
    """

    def __init__(self, operator: Operator, rng: np.random.Generator) -> None:
        self.operator = operator
        self.inverse: Operator | None = None
        self._rng = rng
        self._unscaled: Spectrum | None = None
        self._steps = 0

    @property
    def is_factored(self) -> bool:
        return self.inverse is not None and not isinstance(self.inverse, IterativeInverse)

    def measure(
        self,
        scale: Array,
        tolerance: float,
        *,
        give_up_above: float = inf,
        out_of_time: Callable[[], bool] = _never,
    ) -> Spectrum:
        """Both ends to a relative `tolerance`, or less once their ratio passes `give_up_above`."""
        first = self._unscaled is None
        direct = Lanczos(self.operator, scale, self._rng)
        inverse: Lanczos | None = None
        high_done = low_done = False
        while True:
            if first and self.inverse is None:
                self._seek_inverse(max(direct.steps, _FIRST_STEPS))
            if inverse is None and self.inverse is not None:
                inverse = Lanczos(self.inverse, 1 / scale, self._rng)
            if inverse is None or not high_done:
                direct.advance(_more_steps(direct.steps, 2 * _FIRST_STEPS))
            if inverse is not None and not low_done:
                inverse.advance(_more_steps(inverse.steps, _FIRST_STEPS // 2))
            largest = direct.ritz_value(HIGH)
            smallest = 1 / inverse.ritz_value(HIGH) if inverse else direct.ritz_value(LOW)
            if first and not smallest > (0 if self.is_factored else _SINGULAR * largest):
                raise NotPositiveDefiniteError(
                    f"scaled, it has an eigenvalue of {smallest:.3g} or less beside one of "
                    f"{largest:.3g}"
                )
            if not 0 < largest <= give_up_above * smallest:
                return Spectrum(smallest, largest, converged=False)
            high_done = high_done or direct.has_converged(HIGH, tolerance)
            # With an inverse the low end usually stands alone, so more digits are nearly free.
            low_done = low_done or (
                inverse.has_converged(HIGH, tolerance)
                if inverse
                else direct.has_converged(LOW, max(tolerance, 10 * EPSILON * largest / smallest))
            )
            steps = direct.steps + (inverse.steps if inverse else 0)
            if (high_done and low_done) or (steps > _STEPS_ALWAYS_GRANTED and out_of_time()):
                break
        spectrum = Spectrum(smallest, largest, high_done and low_done)
        if first:
            self._unscaled, self._steps = spectrum, direct.steps
        return spectrum

    def _seek_inverse(self, steps: int) -> None:
        if self.operator.approximate_inverse is not None:
            if steps > 300:
                self.inverse = IterativeInverse(self.operator)
        elif self.operator.factorization_pays(steps):
            self.inverse = self.operator.factorize()

    def glance(self, scale: Array) -> Spectrum:
        """A few steps' worth of both ends: a cheap estimate of the condition number from below."""
        direct = Lanczos(self.operator, scale, self._rng)
        direct.advance(_FIRST_STEPS)
        smallest = direct.ritz_value(LOW)
        if self.inverse is not None and self.is_factored:
            inverse = Lanczos(self.inverse, 1 / scale, self._rng)
            inverse.advance(_FIRST_STEPS // 3)
            smallest = 1 / inverse.ritz_value(HIGH)
        return Spectrum(smallest, direct.ritz_value(HIGH), converged=False)

    def solve(self, rhs: Array, guess: Array) -> Array:
        """inv(M) @ rhs from a factor, or else an improvement on the best multiple of `guess`."""
        operator = self.operator
        if self.inverse is not None and self.is_factored:
            return self.inverse.multiply(rhs)
        assert self._unscaled is not None, "measure M first"
        image = operator.multiply(guess)
        multiple = operator.inner(guess, rhs) / operator.inner(guess, image)
        image *= -multiple
        residual = np.add(image, rhs, out=image)
        ends = self._unscaled
        degree = int(np.ceil(ends.cond**0.5)) + 1
        if self.inverse is not None:
            change = conjugate_gradients(operator, residual, steps=4)
        elif degree > self._steps:
            # Few eigenvalues are small, which CG exploits and Chebyshev cannot.
            change = conjugate_gradients(operator, residual, steps=self._steps // 2)
        else:
            if operator.has_single_precision and ends.cond < _SINGLE_PRECISION_COND:
                residual = residual.astype(np.float32)
            change = chebyshev(operator, residual, ends.smallest, 1.01 * ends.largest, degree)
        return multiple * guess + change


def _more_steps(done: int, least: int) -> int:
    return min(max(least, done // 4), _MOST_STEPS_AT_ONCE)
