"""The extreme eigenvalues of a scaled positive definite operator."""

from __future__ import annotations

import time
from contextlib import suppress
from dataclasses import dataclass
from math import inf
from typing import Protocol, TypeAlias

import numpy as np

from optpc.errors import NotPositiveDefiniteError
from optpc.linalg.arrays import EPSILON, Array
from optpc.linalg.cg import Preconditioner
from optpc.linalg.descent import Descent
from optpc.linalg.lanczos import FINEST, HIGH, LOW, ROUNDED_BLUR, InverseLanczos, Lanczos
from optpc.linalg.operators import Operator

_FIRST_STEPS, _FIRST_INVERSE_STEPS = 12, 3
# A solve with a factor costs about as much as this many products.
_STEPS_IN_A_SOLVE = 6
# A measurement with fewer steps times rows than this is so quick that it ignores the time limit.
_WORK_BEFORE_TIME_LIMIT = 2_000_000
# So many steps on M itself are tried before the user's approximate inverse, and before blocks.
_STEPS_BEFORE_PRECONDITIONING, _STEPS_BEFORE_BLOCKS = 300, 1000
# Blocks must save all but one in so many steps, as theirs are not fused and a check follows.
_GAIN = 8
# A test of convergence costs as much as a step on this many rows, and on some more for each step.
_ROWS_IN_A_TEST, _ROWS_FOR_EACH_STEP = 1500, 20
# If the smallest eigenvalue needs more steps than this, CG could not solve the system either.
_MOST_STEPS = 100_000
# Products cannot tell an eigenvalue this far below the largest from zero.
_SINGULAR = 50 * EPSILON
# Rounding drops entries below 1e-20, which matter beside scales that differ by more than this.
_ROUNDED_SPREAD = 1e4
# A test of the largest eigenvalue to a finer tolerance would be lost in that rounding.
_ROUNDED_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Spectrum:
    """The extreme eigenvalues or singular values. Unless `converged`, `cond` is too low."""

    smallest: float
    largest: float
    converged: bool = True

    @property
    def cond(self) -> float:
        return self.largest / self.smallest if self.smallest > 0 else inf


class Deadline(Protocol):
    def __call__(self, grace: float = 0.0) -> bool:
        """Whether the time is up, had the limit been `grace` seconds later."""


def no_deadline(grace: float = 0.0) -> bool:
    return False


LowEnd: TypeAlias = InverseLanczos | Descent


class Pencil:
    """The eigenvalues of diag(s) M diag(s) for any s.

    They are those of the pencil (M, diag(s)⁻²). The largest comes from Lanczos. The smallest comes
    from the same run, from Lanczos on a factorised inverse, or from a preconditioned `Descent`.

    The first measurement must be of M itself. It starts on products alone, and turns to one of the
    others as soon as the steps that it has needed show that to be cheaper.
    """

    def __init__(self, operator: Operator, rng: np.random.Generator) -> None:
        self.operator = operator
        self.inverse: Operator | None = None
        """From a factorisation."""
        self.preconditioner: Preconditioner | None = None
        self.seconds_to_measure = 0.0
        """What the first measurement took, without any factorisation."""
        self._rng = rng
        self._unscaled: Spectrum | None = None
        self._steps = 0
        self._has_raced = False
        self._lowest_mode: Array | None = None
        self._given_up: tuple[Array, Lanczos, LowEnd | None] | None = None
        self._starts: dict[object, Array] = {}

    @property
    def is_factored(self) -> bool:
        return self.inverse is not None

    @property
    def _is_aided(self) -> bool:
        return self.inverse is not None or self.preconditioner is not None

    def measure(
        self,
        scale: Array,
        tolerance: float,
        *,
        give_up_above: float = inf,
        smallest_at_most: float = inf,
        out_of_time: Deadline = no_deadline,
    ) -> Spectrum:
        """The extreme eigenvalues, whose relative errors sum to twice `tolerance` at most.

        The end that converges sooner leaves most of that to the other. It stops early once their
        ratio exceeds `give_up_above`. With a known bound `smallest_at_most`, that can happen
        before any work on the smallest. A next call with the very same array goes on from there.
        """
        first, began = self._unscaled is None, time.perf_counter()
        allowed, size = 2 * max(tolerance, FINEST), self.operator.size
        direct, low_end = self._runs_for(scale, allowed)
        while True:
            if first and self.inverse is None:
                if self._seek_factor(direct, low_end, began, out_of_time):
                    began, low_end = time.perf_counter(), None
                else:
                    low_end = self._seek_preconditioner(direct, low_end, scale, allowed)
            largest = direct.ritz_value(HIGH)
            if not self._is_aided:
                smallest = direct.ritz_value(LOW)
                if direct.is_rounded and _is_blurred(Spectrum(smallest, largest), allowed):
                    direct = self._begun(scale, rounded=False)
                    continue
            elif low_end is None and largest > give_up_above * smallest_at_most:
                smallest = smallest_at_most
            else:
                low_end = low_end or self._low_end(scale)
                smallest = low_end.smallest
            if first and not smallest > (0 if self.inverse else _SINGULAR * largest):
                raise NotPositiveDefiniteError(
                    f"scaled, it has an eigenvalue of {smallest:.3g} or less beside one of "
                    f"{largest:.3g}"
                )
            if not 0 < largest <= give_up_above * min(smallest, smallest_at_most):
                self._given_up = scale, direct, low_end
                return Spectrum(min(smallest, smallest_at_most), largest, converged=False)
            # Without a factor, rounding blurs the smallest by this much, whatever the steps.
            blur = 0.0 if self.inverse else 10 * EPSILON * largest / smallest
            low = max(0.0, (low_end.margin if low_end else direct.margin(LOW)) - blur)
            if direct.is_rounded and not low_end:
                low += ROUNDED_BLUR * largest / smallest
            high = direct.margin(HIGH) if low_end or low <= allowed else inf
            steps = max(direct.steps, low_end.steps if low_end else 0)
            if low + high <= allowed or steps > max(_MOST_STEPS, 10 * size):
                break
            if self._is_lengthy(steps) and out_of_time():
                break
            # A descent aims at a fixed margin, as the other end is far cheaper. Any other margin
            # falls by a like share for a like share of more work, or faster.
            if isinstance(low_end, Descent) and low == inf and high <= allowed / 4:
                low_end.advance(_more_steps(low_end.steps, size), 0.75 * allowed + blur)
            elif isinstance(low_end, InverseLanczos) and (
                high * _STEPS_IN_A_SOLVE * low_end.steps < low * direct.steps
            ):
                low_end.advance(_more_steps(low_end.steps, _STEPS_IN_A_SOLVE * size))
            else:
                direct.advance(_more_steps(direct.steps, size))
        spectrum = Spectrum(smallest, largest, low + high <= allowed)
        if isinstance(low_end, Descent):
            self._lowest_mode = low_end.vector
        if first:
            self._unscaled = spectrum
            self._steps = low_end.steps_to_check if isinstance(low_end, Descent) else direct.steps
            self.seconds_to_measure = time.perf_counter() - began
        return spectrum

    def _runs_for(self, scale: Array, allowed: float) -> tuple[Lanczos, LowEnd | None]:
        """The run on the scaled matrix, and any other for its low end that has been started."""
        if self._given_up is not None and self._given_up[0] is scale:
            runs, self._given_up = self._given_up[1:], None
            return runs
        self._given_up = None
        if self._suits_rounding(scale, allowed):
            # The entries of an indefinite matrix can be beyond the range of single precision.
            with suppress(ValueError):
                return self._begun(scale, rounded=True), None
        return self._begun(scale, rounded=False), None

    def _suits_rounding(self, scale: Array, allowed: float) -> bool:
        if not self.operator.is_bound_by_memory or allowed < _ROUNDED_TOLERANCE:
            return False
        if not self._is_aided and self._unscaled and _is_blurred(self._unscaled, allowed):
            return False
        least, largest = self.operator.processes.extremes(scale)
        return largest < _ROUNDED_SPREAD * least

    def _begun(self, scale: Array, *, rounded: bool) -> Lanczos:
        direct = self._lanczos(self.operator, scale, rounded=rounded)
        direct.advance(2 * _FIRST_STEPS)
        return direct

    def _for_scale(self, operator: Operator, scale: Array) -> Operator:
        """What stands for M, or for its inverse, in a run with this scale."""
        return operator

    def _lanczos(self, operator: Operator, scale: Array, *, rounded: bool = False) -> Lanczos:
        """All runs share a start, which costs several steps to draw. No scale is made from it."""
        operator = self._for_scale(operator, scale)
        key = operator.lanczos_starts, operator.dtype
        if key not in self._starts:
            self._starts[key] = operator.lanczos_start(self._rng)
        return Lanczos(operator, scale, self._starts[key], rounded=rounded)

    def _low_end(self, scale: Array) -> LowEnd:
        if self.inverse is not None:
            run = self._lanczos(self.inverse, 1 / scale)
            run.advance(_FIRST_INVERSE_STEPS)
            return InverseLanczos(run)
        assert self.preconditioner is not None
        return self._descent(scale, self.preconditioner)

    def _descent(self, scale: Array, preconditioner: Preconditioner) -> Descent:
        operator = self._for_scale(self.operator, scale)
        start = operator.random(self._rng) if self._lowest_mode is None else self._lowest_mode
        return Descent(operator, scale**-2.0, preconditioner, start, self._rng)

    def _is_lengthy(self, steps: int) -> bool:
        return steps * self.operator.size > _WORK_BEFORE_TIME_LIMIT

    def _seek_factor(
        self, direct: Lanczos, descent: LowEnd | None, began: float, out_of_time: Deadline
    ) -> bool:
        operator = self.operator
        if operator.approximate_inverse is not None:
            return False
        # Without the steps that only a cluster of large eigenvalues made necessary.
        cond = Spectrum(direct.ritz_value(LOW), direct.ritz_value(HIGH)).cond
        steps = min(direct.steps, 1.5 * cond**0.5) + _GAIN * (descent.steps if descent else 0)
        if operator.factorization_pays(steps):
            # A factorisation cannot be interrupted, so it starts only if there is time for it.
            # One that pays takes a few times as long as the steps so far.
            needed = 5 * (time.perf_counter() - began)
            if not (self._is_lengthy(direct.steps) and out_of_time(-needed)):
                self.inverse = operator.factorize()
        if self.inverse is not None:
            self.preconditioner = None
        return self.inverse is not None

    def _seek_preconditioner(
        self, direct: Lanczos, descent: LowEnd | None, scale: Array, allowed: float
    ) -> LowEnd | None:
        """Take up the user's, or else blocks, while it leads in a race. Returns its descent."""
        given = self.operator.approximate_inverse
        patience = _STEPS_BEFORE_PRECONDITIONING if given else _STEPS_BEFORE_BLOCKS
        if descent is not None and descent.margin == inf:
            # A poor preconditioner, or a few tiny eigenvalues, can hold up the check for longer
            # than the plain run takes.
            direct.advance(patience + 2 * descent.steps - direct.steps)
            if direct.margin(LOW) <= allowed:
                self.preconditioner = descent = None
        elif not self._has_raced and direct.steps >= patience:
            self.preconditioner = given
            self._has_raced = True
            # A small margin shows that the plain run is near its end.
            if not given and direct.margin(LOW) > 1 and (blocks := self.operator.block_inverse()):
                trial = self._descent(scale, blocks)
                trial.advance(direct.steps // _GAIN, 0.75 * allowed)
                if trial.smallest <= direct.ritz_value(LOW):
                    self.preconditioner, descent = blocks, trial
        return descent

    def estimate(self, scale: Array) -> Spectrum:
        """The extreme Ritz values after a few steps, which give `cond` cheaply from below."""
        direct = self._lanczos(self.operator, scale)
        direct.advance(_FIRST_STEPS)
        smallest = direct.ritz_value(LOW)
        if self.inverse is not None:
            inverse = self._lanczos(self.inverse, 1 / scale)
            inverse.advance(_FIRST_STEPS // 3)
            smallest = 1 / inverse.ritz_value(HIGH)
        return Spectrum(smallest, direct.ritz_value(HIGH), converged=False)


def _is_blurred(spectrum: Spectrum, allowed: float) -> bool:
    """Whether rounding the entries would use up half of the error that is allowed."""
    return ROUNDED_BLUR * spectrum.cond > allowed / 2


def _more_steps(done: int, rows: int) -> int:
    """The steps until the next test, so that tests cost as much as the steps beyond the last."""
    test = (_ROWS_IN_A_TEST + _ROWS_FOR_EACH_STEP * done) / rows
    return max(1, done // 40, min(round((2 * test * done) ** 0.5), done))
