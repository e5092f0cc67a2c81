"""The low-rank method for side "both" on a square matrix: a nonlinear power iteration.

The condition number of R A C is ‖R A C‖ ‖inv(C) inv(A) inv(R)‖. A round sends thin blocks
through A, inv(A) and their adjoints. Between the products it matches row norms: those of the
certificate's U with V's, and those of A U with A V's. The blocks on the adjoint side carry
the squared scales as their row-by-row ratio to the others.
"""

from __future__ import annotations

from collections.abc import Iterator
from copy import copy
from itertools import count, islice
from math import inf, isqrt
from typing import cast

import numpy as np
import scipy.linalg as sl
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, maximum_bipartite_matching

from optpc.certificate import Certificate
from optpc.linalg.arrays import LANES, Array, adjoint, row_norms
from optpc.linalg.threads import single_blas_thread
from optpc.methods.support.incumbent import Incumbent
from optpc.methods.support.run import ROUNDING, STALLED, Candidate, Run
from optpc.problem import DenseProblem, Problem

_MOMENTUM = 0.5
_FIRST_REVIEW = 40
# A lagging proof gets this many times the rounds that the scales took.
_PATIENCE = 5
# The rows that a certificate leaves out may weigh this share of the goal.
_DROPPED = 0.1
# Rows that die out are held at this share of the largest, so that nothing underflows.
_LEAST_NORM = 1e-60
# Scales that span more are left to the interior-point method, which keeps them closer.
_MOST_SPREAD = 1e30


def _norms(block: Array) -> Array:
    norms = row_norms(block)
    return cast(Array, np.maximum(norms, _LEAST_NORM * norms.max()))


class PowerIteration:
    """The blocks V and D₁ A U of a square matrix, from which a round derives the rest."""

    def __init__(self, matrix: Array, high: Array, weighted: Array) -> None:
        self._matrix, self._adjoint = matrix, adjoint(matrix)
        self._factors = sl.lu_factor(matrix, check_finite=False)
        (self._getrs,) = sl.get_lapack_funcs(("getrs",), (matrix,))
        self._blocks = self._ahead = [block / np.linalg.norm(block) for block in (high, weighted)]
        self._graph = _influence(matrix)

    def advance(self, momentum: float) -> None:
        high, weighted = self._ahead
        image = self._matrix @ high
        first = _norms(weighted) / _norms(image)
        low = self._getrs(*self._factors, weighted / first[:, None])[0]
        back = self._adjoint @ (first[:, None] * image)
        second = _norms(back) / _norms(low)
        high = back / second[:, None]
        weighted = self._getrs(*self._factors, second[:, None] * low, trans=2)[0]
        self._low, self._high, self._first, self._second = low, high, first, second
        blocks = [block / np.linalg.norm(block) for block in (high, weighted)]
        self._ahead = [b + momentum * (b - a) for a, b in zip(self._blocks, blocks, strict=True)]
        self._blocks = blocks

    def scales(self) -> tuple[Array, Array]:
        return np.sqrt(self._first), self._second**-0.5

    def estimate(self) -> float:
        """The scaled condition number from below, by two Rayleigh quotients."""
        row = np.sqrt(self._first)[:, None]
        top, bottom = (np.linalg.norm(row * (self._matrix @ b)) for b in (self._high, self._low))
        return float(top / bottom)

    def certificate(self) -> Certificate:
        """U and V. In a reducible matrix the rows that the worst block does not feed die out,
        but never reach the zero that would take them out of the bound: they are set to it."""
        if self._graph is None:
            return Certificate(self._low, self._high)
        heaviest = int(np.argmax(np.sqrt(self._second) * row_norms(self._low)))
        fed = np.zeros((len(self._low), 1))
        fed[breadth_first_order(self._graph, heaviest, return_predecessors=False)] = 1
        return Certificate(fed * self._low, fed * self._high)

    def localized_certificates(
        self, share: float, rng: np.random.Generator
    ) -> Iterator[Certificate]:
        """Those of further rounds on a copy, which drops light rows worth `share` of the weight.

        Where one part of the matrix decides its cond, the other rows die out. They never reach
        the zero that would take them out of the bound, and spoil it for as long as they shrink.
        """
        twin, live = copy(self), np.ones(len(self._matrix), bool)
        filler = random_rows(np.ones(len(live)), self._low.shape[1], rng)
        for rounds in count():
            weights = live * row_norms(twin._ahead[1]) ** 2 / twin._first
            live &= weights >= share * weights.sum() / len(live)
            twin._ahead = [twin._ahead[0], live[:, None] * twin._ahead[1]]
            twin.advance(min(_MOMENTUM, rounds / (rounds + 3)))
            # A V must stand above the rounding errors of A U in the rows that were dropped.
            idle = np.count_nonzero(self._matrix[live], axis=0, keepdims=True).T == 0
            proof = twin.certificate()
            padding = row_norms(proof.low)[:, None] * filler
            yield Certificate(proof.low, np.where(idle, padding, proof.high))


def _influence(matrix: Array) -> sp.csr_matrix | None:
    """An edge from column j to the column matched with each row in which j has an entry."""
    if matrix.all():
        return None
    pattern = sp.csr_matrix(matrix != 0)
    matched_rows = maximum_bipartite_matching(pattern, perm_type="row")
    return sp.csr_matrix(pattern[matched_rows].T, dtype=float)


def random_rows(lengths: Array, width: int, rng: np.random.Generator) -> Array:
    noise = rng.standard_normal((len(lengths), width))
    return (lengths / row_norms(noise))[:, None] * noise


def offer_localized(iteration: PowerIteration, best: Incumbent, run: Run, rounds: int) -> None:
    """Offer the certificates of up to so many further rounds, until one is enough."""
    for proof in islice(iteration.localized_certificates(_DROPPED * best.goal, run.rng), rounds):
        best.offer_certificate(proof)
        if best.proven or run.out_of_time():
            return


def solve(problem: Problem, run: Run) -> Candidate:
    assert isinstance(problem, DenseProblem)
    with single_blas_thread():
        best = Incumbent(problem, run.rtol)
        if run.start is not None:
            best.offer(run.start)
        return best.result(_iterate(_first_blocks(problem, run), best, run))


def _first_blocks(problem: DenseProblem, run: Run) -> PowerIteration:
    # On dense matrices the rank of the optimal blocks grows like the root of the size.
    shape = (2, problem.size, max(LANES, isqrt(problem.size)))
    noise = run.rng.standard_normal(shape).astype(problem.dtype)
    if problem.dtype.kind == "c":
        noise += 1j * run.rng.standard_normal(shape)
    high, weighted = noise
    if (start := run.start) is not None:
        high, weighted = start.col[:, None] * high, start.row[:, None] * weighted
    return PowerIteration(problem.matrix, high, weighted)


def _iterate(iteration: PowerIteration, best: Incumbent, run: Run) -> str:
    rounds, next_check, review, reviewed_gap = 0, 0, _FIRST_REVIEW, inf
    momentum, last = _MOMENTUM, 1.0

    def consider() -> float:
        scales = iteration.scales()
        if any(scale.max() > _MOST_SPREAD * scale.min() for scale in scales):
            return inf
        return best.offer_scales(*scales)

    while not best.proven:
        if reason := run.exhausted():
            if rounds:
                consider()
            return reason
        iteration.advance(min(momentum, rounds / (rounds + 3)))
        rounds += 1
        best.offer_certificate(iteration.certificate())
        estimate, target = iteration.estimate(), (1 + best.goal) * best.bound
        if estimate < last * (1 - best.goal):
            # The momentum has overshot.
            momentum *= 0.8
        last, stalled = estimate, False
        if rounds == review:
            reached, estimate = estimate, consider()
            if not best.proven and best.cond <= (1 + best.goal) * reached:
                # The scales are good, and only the proof lags.
                offer_localized(iteration, best, run, _PATIENCE * rounds)
            gap = best.cond / best.bound - 1
            stalled, review, reviewed_gap = gap > 0.7 * reviewed_gap, 2 * review, gap
        elif best.cond > target >= estimate and rounds >= next_check:
            estimate = consider()
            next_check = rounds + 2 + rounds // 4
        run.record(min(best.cond, max(estimate, best.bound)), best.bound)
        if stalled:
            return STALLED
    return ROUNDING
