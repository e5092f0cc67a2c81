"""The low-rank method: a nonlinear power iteration on the two blocks of the certificate.

The optimal condition number of M is the largest tr(Vᴴ M V) / tr(Uᴴ M U) over blocks whose
rows have equal norms. A round improves each block with the other held:

1. U ← inv(M) D U, a step of inverse iteration on the pencil (M, D).
2. V ← M V with its rows cut to the norms of U's, a few times: sweeps on a max-cut relaxation.
3. D ← the ratios ‖(M V)ᵢ‖ / ‖Vᵢ‖, which are that relaxation's multipliers.

U and V prove a lower bound, the scaling D^(-1/2) gives an upper one, and the two meet.
Only block products, row-wise arithmetic and sums over processes are used.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from optpc.certificate import Certificate
from optpc.linalg.blocks import LANES, Array, empty_block, row_norms, squared_row_norms
from optpc.linalg.threads import single_blas_thread
from optpc.methods.run import ROUNDING, STALLED, Candidate, Run
from optpc.problem import OperatorProblem, Problem

_SWEEPS = 5
_SWEEP_MOMENTUM = 0.6
_FIRST_FLOOR = 0.1
_FIRST_REVIEW = 40
# Float32 sweeps leave noise of about 1e-6 in D.
_SINGLE_PRECISION_RTOL = 1e-4


class _Iteration:
    """The blocks U and V, and the diagonal D that couples them."""

    def __init__(self, problem: OperatorProblem, run: Run) -> None:
        self._pencil = problem.pencil
        self._operator = operator = problem.operator
        single = operator.has_single_precision and run.rtol >= _SINGLE_PRECISION_RTOL
        self._dtype = np.dtype(np.float32) if single else operator.dtype
        self._high, self._ahead, self._spare = (
            empty_block((operator.rows, LANES), self._dtype) for _ in range(3)
        )
        self._radii = np.ones(operator.rows, self._high.real.dtype)
        self._most_momentum = 0.8 if run.rtol > 3e-3 else 0.9
        self._rounds = 0
        self.diagonal = np.ones(operator.rows)
        self._low, high = operator.random(run.rng, LANES), operator.random(run.rng, LANES)
        if run.start is not None:
            self.diagonal = run.start.col**-2
            if (proof := run.start.certificate) is not None and self._can_resume(proof):
                # A trace of noise lets modes grow that the old matrix did not have.
                self._low = _with_noise(operator, proof.low, self._low)
                high = _with_noise(operator, proof.high, high)
                self._rounds = 2
        self._high[...] = self._ahead[...] = high / row_norms(high)[:, None]
        self._guess = self._low

    def _can_resume(self, proof: Certificate) -> bool:
        return all(
            block.shape[1] == LANES and np.can_cast(block.dtype, self._operator.dtype)
            for block in (proof.low, proof.high)
        )

    def advance(self, floor: float) -> None:
        """One round. `floor` is the share of weight that rows keep where U vanishes."""
        operator, diagonal = self._operator, self.diagonal
        low = self._pencil.solve(diagonal[:, None] * self._guess, self._guess)
        self._mass = squared_row_norms(low)
        mean = operator.inner(self._mass, diagonal) / operator.size
        low *= mean**-0.5
        self._mass /= mean
        momentum = min(self._most_momentum, self._rounds / (self._rounds + 3))
        self._guess = low + momentum * (low - self._low) if self._rounds > 1 else low
        self._low = low
        self._rounds += 1
        # Without the floor, D would be arbitrary on those rows. With it, D is as small there
        # as D ⪰ M allows, which of all near-optimal scalings favours those near Jacobi.
        self._sweep(np.sqrt(squared_row_norms(self._guess) + floor / diagonal))

    def _sweep(self, radii: Array) -> None:
        radii = radii.astype(self._radii.dtype, copy=False)
        stretch = (radii / self._radii)[:, None]
        self._high *= stretch
        self._ahead *= stretch
        self._radii = radii
        for remaining in reversed(range(_SWEEPS)):
            # The multipliers are read off a V that was not extrapolated.
            momentum = 0.0 if remaining == 1 else _SWEEP_MOMENTUM
            norms = self._operator.sweep(self._ahead, radii, self._high, self._spare, momentum)
            self._ahead, self._spare = self._spare, self._ahead
        self.diagonal = np.maximum(np.divide(norms, radii, dtype=float), 1e-6)

    def certificate(self) -> Certificate:
        high = self._high.astype(self._operator.dtype)
        high *= np.sqrt(self._mass / squared_row_norms(high))[:, None]
        return Certificate(self._low, high)

    def cond_estimate(self) -> float:
        """A Rayleigh quotient's worth of the condition number of the pencil (M, D)."""
        return self._operator.inner(self._mass, self.diagonal) / self._operator.energy(self._low)


def _with_noise(operator, block: Array, noise: Array) -> Array:
    return block * (operator.size / operator.inner(block, block)) ** 0.5 + 1e-3 * noise


def solve(problem: Problem, run: Run) -> Candidate:
    assert isinstance(problem, OperatorProblem)
    with single_blas_thread():
        return _solve(problem, run)


def _solve(problem: OperatorProblem, run: Run) -> Candidate:
    ones = np.ones(problem.operator.rows)
    best = Candidate(ones, ones, spectrum=problem.baseline)
    cond, bound, proof = problem.baseline.cond, 1.0, None
    noise = 4 * problem.rounding(cond)
    # The margin covers what the eigenvalues may still be off by.
    goal = max(0.9 * run.rtol, noise)
    iteration = _Iteration(problem, run)
    floor, rounds, review, reviewed_gap, next_check = _FIRST_FLOOR, 0, _FIRST_REVIEW, np.inf, 0
    reason = ROUNDING

    def consider(give_up_above: float) -> float:
        nonlocal best, cond
        col = iteration.diagonal**-0.5
        spectrum = problem.measure(col, give_up_above=give_up_above)
        if spectrum.converged and spectrum.cond < cond:
            best, cond = Candidate(col, col, spectrum=spectrum), spectrum.cond
        return spectrum.cond

    while cond > (1 + goal) * bound:
        if reason := run.exhausted():
            if rounds:
                consider(cond)
            break
        iteration.advance(floor)
        rounds += 1
        candidate, before = iteration.certificate(), bound
        if (proven := problem.bound(candidate)) > bound:
            bound, proof = proven, candidate
        estimate = iteration.cond_estimate() ** (1 / problem.power)
        target = (1 + goal) * bound
        if rounds == review:
            estimate = consider(cond)
            gap = cond / bound - 1
            if gap > 0.9 * reviewed_gap:
                reason = STALLED
            review, reviewed_gap = 2 * review, gap
        elif cond > target >= max(estimate, bound * bound / before) and rounds >= next_check:
            estimate = consider(target)
            next_check = rounds + 1 + rounds // 8
        floor = min(
            floor, 0.3 * problem.power * max(goal, estimate / bound - 1, bound / before - 1)
        )
        run.record(min(cond, max(estimate, bound)), bound)
        if reason:
            break
    return replace(best, certificate=proof, reason=reason or ROUNDING)
