"""The low-rank method for side "both" on a square matrix: a nonlinear power iteration.

The condition number of R A C is ‖R A C‖ ‖inv(C) inv(A) inv(R)‖. A round sends thin blocks
through A, inv(A) and their adjoints. Between the products it matches row norms: those of the
certificate's U with V's, and those of A U with A V's. The blocks on the adjoint side carry
the squared scales as their row-by-row ratio to the others. It extends `low_rank` to two sides.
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
# Progress is reviewed after this many rounds, twice as many, and so on, to detect a stall.
_FIRST_REVIEW = 40
# Once the scales are good, the certificate gets this many times the rounds that they took.
_PATIENCE = 5
# The rows that a certificate leaves out may cost the bound this share of the target gap.
_DROPPED = 0.1
# Row norms that tend to zero are held at this share of the largest, so that nothing underflows.
_LEAST_NORM = 1e-60
# Scales with a wider spread are rejected: the interior-point method finds narrower ones.
_MOST_SPREAD = 1e30


def _norms(block: Array) -> Array:
    norms = row_norms(block)
    return cast(Array, np.maximum(norms, _LEAST_NORM * norms.max()))


def _normalized(*blocks: Array) -> list[Array]:
    return [block / np.linalg.norm(block) for block in blocks]


class PowerIteration:
    """The blocks V and D₁ A U of a square matrix, from which a round derives the rest."""

    def __init__(self, matrix: Array, high: Array, weighted: Array) -> None:
        self._matrix, self._adjoint = matrix, adjoint(matrix)
        self._factors = sl.lu_factor(matrix, check_finite=False)
        (self._getrs,) = sl.get_lapack_funcs(("getrs",), (matrix,))
        self._blocks = self._extrapolated = _normalized(high, weighted)
        self._graph = _dependency_graph(matrix)

    def advance(self, momentum: float) -> None:
        high, weighted = self._extrapolated
        image = self._matrix @ high
        row_weights = _norms(weighted) / _norms(image)
        low = self._getrs(*self._factors, weighted / row_weights[:, None])[0]
        back = self._adjoint @ (row_weights[:, None] * image)
        col_weights = _norms(back) / _norms(low)
        high = back / col_weights[:, None]
        weighted = self._getrs(*self._factors, col_weights[:, None] * low, trans=2)[0]
        self._low, self._high = low, high
        self._row_weights, self._col_weights = row_weights, col_weights
        previous, self._blocks = self._blocks, _normalized(high, weighted)
        pairs = zip(previous, self._blocks, strict=True)
        self._extrapolated = [new + momentum * (new - old) for old, new in pairs]

    def scales(self) -> tuple[Array, Array]:
        return np.sqrt(self._row_weights), self._col_weights**-0.5

    def estimate(self) -> float:
        """The scaled condition number from below, by two Rayleigh quotients."""
        row = np.sqrt(self._row_weights)[:, None]
        top, bottom = (np.linalg.norm(row * (self._matrix @ b)) for b in (self._high, self._low))
        return float(top / bottom)

    def certificate(self) -> Certificate:
        """U and V. In a reducible matrix, rows that do not depend on the worst block tend to
        zero. They are set to zero, because only an exact zero takes a row out of the bound."""
        if self._graph is None:
            return Certificate(self._low, self._high)
        heaviest = int(np.argmax(np.sqrt(self._col_weights) * row_norms(self._low)))
        reached = np.zeros((len(self._low), 1))
        reached[breadth_first_order(self._graph, heaviest, return_predecessors=False)] = 1
        return Certificate(reached * self._low, reached * self._high)

    def localized_certificates(
        self, share: float, rng: np.random.Generator
    ) -> Iterator[Certificate]:
        """Certificates from further rounds on a copy, without rows worth `share` of the weight.

        Where one part of the matrix decides its cond, the other rows tend to zero, and they
        spoil the bound until they are exactly zero.
        """
        branch, live = copy(self), np.ones(len(self._matrix), bool)
        filler = random_rows(np.ones(len(live)), self._low.shape[1], rng)
        for rounds in count():
            high, weighted = branch._extrapolated
            weights = live * row_norms(weighted) ** 2 / branch._row_weights
            live &= weights >= share * weights.sum() / len(live)
            branch._extrapolated = [high, live[:, None] * weighted]
            branch.advance(min(_MOMENTUM, rounds / (rounds + 3)))
            # A V must stand above the rounding errors of A U in the rows that were dropped.
            unused_columns = np.count_nonzero(self._matrix[live], axis=0, keepdims=True).T == 0
            proof = branch.certificate()
            padding = row_norms(proof.low)[:, None] * filler
            yield Certificate(proof.low, np.where(unused_columns, padding, proof.high))


def _dependency_graph(matrix: Array) -> sp.csr_matrix | None:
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
    proofs = iteration.localized_certificates(_DROPPED * best.target_gap, run.rng)
    for proof in islice(proofs, rounds):
        best.offer_certificate(proof)
        if best.proven or run.out_of_time():
            return


def solve(problem: Problem, run: Run) -> Candidate:
    assert isinstance(problem, DenseProblem)
    with single_blas_thread():
        best = Incumbent(problem, run.rtol)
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

    def offer_current_scales() -> float:
        scales = iteration.scales()
        if any(scale.max() > _MOST_SPREAD * scale.min() for scale in scales):
            return inf
        return best.offer_scales(*scales)

    while not best.proven:
        if reason := run.exhausted():
            if rounds:
                offer_current_scales()
            return reason
        iteration.advance(min(momentum, rounds / (rounds + 3)))
        rounds += 1
        best.offer_certificate(iteration.certificate())
        estimate, target = iteration.estimate(), (1 + best.target_gap) * best.bound
        if estimate < last * (1 - best.target_gap):
            # The estimate should rise from round to round, so the momentum has overshot.
            momentum *= 0.8
        last, stalled = estimate, False
        if rounds == review:
            reached, estimate = estimate, offer_current_scales()
            if not best.proven and best.cond <= (1 + best.target_gap) * reached:
                # The scales are good, and only the proof lags.
                offer_localized(iteration, best, run, _PATIENCE * rounds)
            gap = best.cond / best.bound - 1
            stalled, review, reviewed_gap = gap > 0.7 * reviewed_gap, 2 * review, gap
        elif best.cond > target >= estimate and rounds >= next_check:
            estimate = offer_current_scales()
            next_check = rounds + 2 + rounds // 4
        run.record(min(best.cond, max(estimate, best.bound)), best.bound)
        if stalled:
            return STALLED
    return ROUNDING
