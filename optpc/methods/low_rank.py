"""The low-rank method: a nonlinear power iteration on the two blocks of the certificate.

The optimal condition number of M is the largest tr(Vᴴ M V) / tr(Uᴴ M U) over blocks whose
rows have equal norms. A round improves each block with the other held:

1. U ← inv(M) D U, a step of inverse iteration on the pencil (M, D), with momentum.
2. V ← M V with its rows cut to the norms of U's, a few times: sweeps on a max-cut relaxation.
3. D ← the ratios ‖(M V)ᵢ‖ / ‖Vᵢ‖, which are that relaxation's multipliers.

U and V prove a lower bound, the scaling D^(-1/2) gives an upper one, and the two meet.
Only block products, row-wise arithmetic and sums over processes are used.

Qu et al. (see `paper`), section 3.1, for the SDP whose dual this solves. They have no such method.
Burer and Monteiro, Math. Program. 95 (2003), for thin factors in place of semidefinite matrices.
"""

from __future__ import annotations

from math import inf

import numpy as np

from optpc.certificate import Certificate
from optpc.linalg.arrays import LANES, Array, aligned_block, uniform_noise
from optpc.linalg.operators import sweep_momenta
from optpc.linalg.rows import mix_rows, row_squares
from optpc.methods.support.incumbent import Incumbent, with_equal_row_norms
from optpc.methods.support.run import ROUNDING, STALLED, Candidate, Run
from optpc.problem import OperatorProblem, Problem

OUT_OF_REACH = "products alone cannot find the lowest eigenvalue (pass inverse=, or the entries)"
# An even number leaves the extrapolated block where it was.
_SWEEPS = 12
_SWEEP_MOMENTUM = 0.75
_MOMENTUM = 0.8
_FIRST_FLOOR = 0.03
_FLOOR_PER_GAP = 0.2
_ROUNDS_IN_A_CHECK = 4
_NARROW_ROUNDS = 5
_SLOWEST_DECAY = 0.85
# Progress is reviewed after this many rounds, twice as many, and so on, to detect a stall.
_FIRST_REVIEW = 40
# Float32 sweeps leave noise of about 1e-6 in D, so a tighter rtol takes double precision.
_SINGLE_PRECISION_RTOL = 1e-4


def _smooth_start(problem: OperatorProblem, run: Run) -> Array:
    """A first U for a problem that has only products, which are slow to find it in noise.

    The lowest eigenvectors of a discretised operator are smooth. So one column is a constant, in
    the user's units or in Jacobi's, and the noise gets no more energy than that has. Where the
    solves outweigh the sweeps and further columns are not free, U starts as that alone.
    """
    operator, pencil = problem.operator, problem.pencil
    flats = [np.ones(operator.rows)]
    if run.units is not None and not operator.processes.any(len(run.units[1]) != operator.rows):
        flat = operator.processes.extremes(run.units[1])[0] / run.units[1]
        flats.append(flat * (operator.size / operator.inner(flat, flat)) ** 0.5)
    energies = [pencil.operator.energy(flat) / operator.size for flat in flats]
    is_column_dear = operator.lanczos_starts == 1 or operator.is_bound_by_memory
    is_narrow = is_column_dear and pencil.degree > 2 * _SWEEPS
    block = uniform_noise(operator.rows, operator.dtype, run.rng, 1 if is_narrow else LANES)
    block *= (max(min(energies), 1e-8) / LANES) ** 0.5
    block[:, 0] += flats[int(np.argmin(energies))]
    return pencil.low_pass(block)


class _Iteration:
    """The blocks U and V, and the diagonal D that couples them."""

    def __init__(self, problem: OperatorProblem, run: Run) -> None:
        self._problem = problem
        self._operator = operator = problem.operator
        single = operator.has_single_precision and run.rtol >= _SINGLE_PRECISION_RTOL
        dtype = operator.single_dtype if single else operator.dtype
        blocks = aligned_block((3, operator.rows, LANES), dtype)
        self._high, self._extrapolated, self._workspace = blocks
        self._radii, self._real_type = np.ones(operator.rows), self._high.real.dtype
        self._rounds = 0
        self.diagonal = np.ones(operator.rows)
        high, proof = uniform_noise(operator.rows, dtype, run.rng), None
        if run.start is not None:
            self.diagonal, proof = np.maximum(run.start.col, 1e-30) ** -2, run.start.certificate
        if proof is not None and self._can_resume(proof):
            noise = uniform_noise(operator.rows, operator.dtype, run.rng)
            self._low, high = self._perturbed(proof.low, noise), self._perturbed(proof.high, high)
        elif problem.pencil.degree:
            self._low = _smooth_start(problem, run)
        else:
            self._low = uniform_noise(operator.rows, operator.dtype, run.rng)
            if problem.pencil.is_factored:
                # Sweeps are wasted on the rows of a U that is still mostly noise.
                self._low = problem.inverse_iteration(self.diagonal, self._low)[0]
        self._extrapolated[...] = mix_rows(row_squares(high) ** -0.5, high, out=self._high)
        self._guess = self._low

    def _can_resume(self, proof: Certificate) -> bool:
        return all(
            block.shape[1] == LANES and np.can_cast(block.dtype, self._operator.dtype)
            for block in (proof.low, proof.high)
        )

    def _perturbed(self, block: Array, noise: Array) -> Array:
        """A warm start's block, with a little noise so that eigenvectors it lacks can grow."""
        mean = self._operator.inner(block, block) / self._operator.size
        return block / mean**0.5 + 1e-4 * noise if 0 < mean < inf else noise

    def advance(self, floor: float) -> None:
        """One round. `floor` is the share of weight that rows keep where U vanishes."""
        operator, diagonal = self._operator, self.diagonal
        low, energy = self._problem.inverse_iteration(diagonal, self._guess)
        squares = row_squares(low)
        mean = operator.inner(squares, diagonal) / operator.size
        self._guess = mix_rows(mean**-0.5, low, out=low, squares=squares)
        self._squared_norms, self._energy = squares, energy / mean
        if self._rounds > 1:
            momentum, squares = self._momentum(), np.empty(operator.rows)
            self._guess = mix_rows(1 + momentum, low, -momentum, self._low, squares=squares)
        self._low = low
        self._rounds += 1
        # Without the floor, D would be arbitrary where U vanishes. With it, D is as small there
        # as D ⪰ M allows, which favours the near-optimal scalings that are closest to Jacobi.
        self._sweep(np.sqrt(squares + floor / diagonal))

    def widen(self, rng: np.random.Generator) -> None:
        """Give a narrow U all its columns, so that eigenvectors it lacks can grow."""
        if (width := self._low.shape[1]) < LANES:
            size = np.sqrt((self._squared_norms + 1 / self.diagonal) / LANES)
            noise = uniform_noise(len(size), self._low.dtype, rng)
            noise = self._problem.pencil.low_pass(mix_rows(size, noise))
            self._low, self._guess = (
                np.hstack([block, noise[:, width:]]) for block in (self._low, self._guess)
            )

    def _momentum(self) -> float:
        """Nesterov's schedule up to the usual value, and slowly beyond it in a long run."""
        rounds = self._rounds
        return min(rounds / (rounds + 2), max(_MOMENTUM, rounds / (rounds + 10)), 0.97)

    def _sweep(self, radii: Array) -> None:
        stretch, self._radii = radii / self._radii, radii
        for block in (self._high, self._extrapolated):
            mix_rows(stretch, block, out=block)
        norms = self._operator.sweeps(
            self._extrapolated,
            radii.astype(self._real_type, copy=False),
            self._high,
            self._workspace,
            sweep_momenta(_SWEEPS, _SWEEP_MOMENTUM),
        )
        self.diagonal = np.maximum(norms / radii, 1e-6)

    def bound(self) -> float:
        """On the cond of M, from U and from V cut to the row norms of U."""
        # The tiny term keeps single precision clear of denormal numbers, which are slow.
        stretch = np.sqrt(self._squared_norms + 1e-30) / self._radii
        high = mix_rows(stretch, self._high, out=self._workspace)
        return max(1.0, self._problem.round_bound(Certificate(self._low, high), self._energy))

    def quotient(self) -> float:
        """The Rayleigh quotient of U in the pencil (M, D)."""
        return self._energy / self._operator.inner(self._squared_norms, self.diagonal)

    def blocks(self) -> Certificate:
        """U and V as they are, for `_as_certificate`."""
        return Certificate(self._low, self._high.copy())


def _as_certificate(blocks: Certificate) -> Certificate:
    """The blocks in double precision and of equal width, with V cut to the row norms of U."""
    low, high = blocks.low, with_equal_row_norms(blocks).high
    if low.shape != high.shape:
        low = np.zeros_like(high)
        low[:, : blocks.low.shape[1]] = blocks.low
    return Certificate(low, high)


class _EarlyExitIncumbent(Incumbent):
    """An incumbent whose measurements give up as soon as the scales are known to fall short."""

    _problem: OperatorProblem

    def __init__(self, problem: OperatorProblem, run: Run) -> None:
        super().__init__(problem, run.rtol)
        self._run = run

    @property
    def gap(self) -> float:
        return self.cond / self.bound - 1

    def try_scales(self, col: Array, limit: float, smallest_at_most: float = inf) -> float:
        """Keep the scales if their cond is below `limit`. Returns it, or an estimate from below."""
        overtime = self._problem.pencil.seconds_to_measure
        spectrum = self._problem.measure(
            col,
            give_up_above=limit,
            smallest_at_most=smallest_at_most,
            out_of_time=lambda grace=0.0: self._run.out_of_time(grace + overtime),
        )
        self.offer(Candidate(col, col, spectrum=spectrum))
        return spectrum.cond


class _Checks:
    """When to measure D. That costs several rounds, and is in vain unless it closes the gap.

    The cond of D is near the optimum long before the bound is. So a measurement waits until the
    bound has settled, and one that fell just short is taken up again once the bound has risen.
    """

    def __init__(self, best: _EarlyExitIncumbent) -> None:
        self._best, self._bound = best, best.bound
        self._rise = self._still_to_rise = 0.0
        self._next_round = 0
        self._given_up: tuple[Array, float] | None = None
        """The scales of the last measurement, and their cond from below."""

    def note_bound(self) -> None:
        """After each round. The rises to come are taken for a geometric series."""
        last, self._rise = self._rise, self._best.bound / self._bound - 1
        ratio = min(self._rise / last, _SLOWEST_DECAY) if last > 0 else 0
        self._bound, self._still_to_rise = (
            self._best.bound,
            self._rise * max(1, ratio / (1 - ratio)),
        )

    @property
    def next_bound(self) -> float:
        return self._bound * (1 + self._rise)

    @property
    def is_unsettled(self) -> bool:
        return self._still_to_rise > self._best.target_gap

    def _is_soon_proven(self, cond: float) -> bool:
        gap = self._best.target_gap
        return cond <= (1 + gap) * self._bound * (1 + min(_ROUNDS_IN_A_CHECK * self._rise, gap))

    def measure_if_due(self, rounds: int, diagonal: Array, quotient: float) -> float:
        """Returns the cond of D from below, or 1. No eigenvalue is known below U's `quotient`."""
        best = self._best
        target = (1 + best.target_gap) * self._bound
        if self._is_soon_proven(best.cond):
            return 1.0
        if self._given_up is not None and self._is_soon_proven(self._given_up[1]):
            col, cond = self._given_up
            if cond <= target:
                self._try(col, target)
            return 1.0
        if self.is_unsettled or rounds < self._next_round or target * quotient < 1:
            return 1.0
        self._next_round = rounds + 1 + rounds // 4
        return self._try(diagonal**-0.5, target, quotient)

    def _try(self, col: Array, target: float, smallest_at_most: float = inf) -> float:
        cond = self._best.try_scales(col, target, smallest_at_most)
        self._given_up = (col, cond) if cond > target else None
        return cond


def solve(problem: Problem, run: Run) -> Candidate:
    assert isinstance(problem, OperatorProblem)
    with problem.single_blas_thread():
        best = _EarlyExitIncumbent(problem, run)
        if run.start is not None:
            best.try_scales(run.start.col, best.cond)
            best.offer_certificate(run.start.certificate)
        given, reason = best.certificate, _close_gap(problem, run, best)
    if best.certificate is not None and best.certificate is not given:
        best.certificate = _as_certificate(best.certificate)
    return best.result(reason)


def _close_gap(problem: OperatorProblem, run: Run, best: _EarlyExitIncumbent) -> str:
    """Iterate until the gap is closed. Returns the reason to give if that is short of rtol."""
    if not problem.baseline.converged:
        return run.exhausted() or OUT_OF_REACH
    target_gap, root = best.target_gap, 1 / problem.power
    iteration = _Iteration(problem, run)
    floor = min(_FIRST_FLOOR, _FLOOR_PER_GAP * problem.power * max(target_gap, best.gap))
    checks, rounds, next_review, reviewed_gap = _Checks(best), 0, _FIRST_REVIEW, inf
    while best.gap > target_gap:
        if reason := run.exhausted(reserve=problem.pencil.seconds_to_measure if rounds else 0):
            if rounds:
                best.try_scales(iteration.diagonal**-0.5, best.cond)
            return reason
        if rounds == _NARROW_ROUNDS:
            iteration.widen(run.rng)
        iteration.advance(floor)
        rounds += 1
        bound, quotient = iteration.bound() ** root, iteration.quotient()
        if bound > best.bound:
            best.certificate, best.bound = iteration.blocks(), bound
        checks.note_bound()
        if rounds == next_review:
            estimate = best.try_scales(iteration.diagonal**-0.5, best.cond, quotient**root)
        else:
            estimate = checks.measure_if_due(rounds, iteration.diagonal, quotient**root)
        estimate = max(estimate, quotient**-root, checks.next_bound)
        gap = max(target_gap, estimate / best.bound - 1)
        floor = min(floor, _FLOOR_PER_GAP * problem.power * gap)
        run.record(max(best.bound, min(best.cond, estimate)), best.bound)
        if rounds == next_review:
            if best.gap > max(target_gap, 0.8 * reviewed_gap):
                return STALLED
            next_review, reviewed_gap = 2 * rounds, best.gap
    return ROUNDING
