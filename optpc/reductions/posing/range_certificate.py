"""Certificates for "right" in the form of "left" on the adjoint: blocks in the range of A."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import inf

import numpy as np

from optpc.certificate import Certificate, least
from optpc.linalg.arrays import LANES, Array, row_norms
from optpc.linalg.operators import Operator
from optpc.matrices import Matrix
from optpc.methods.support.run import Candidate, Run
from optpc.problem import OperatorProblem
from optpc.reductions.chain import Chain
from optpc.reductions.posing.reduced import ReducedToOperator

_REFINEMENTS = 2


def padded(
    proof: Certificate,
    padding: Array,
    bound: Callable[[Certificate], float],
    size: Callable[[Array], float],
    rtol: float,
) -> tuple[Certificate, float]:
    """The certificate, with a little of `padding` beside V if that proves more, and its bound.

    The least ratio over rows is spoilt by rows that are all rounding error. Padding lifts
    them, and costs only its share of the total.
    """
    best = proof, bound(proof)
    padding = padding * (size(proof.high) / size(padding))
    low = np.hstack([proof.low, np.zeros_like(padding)])
    for share in (1e-5 * rtol, 1e-2 * rtol):
        wider = Certificate(low, np.hstack([proof.high, share**0.5 * padding]))
        # A bound that needs no padding may still owe that to luck in the rounding.
        if (proven := bound(wider)) > best[1] * (1 - 1e-5 * rtol):
            best = wider, proven
    return best


def less_dropped(bound: float, dropped: float) -> float:
    """A bound for M itself, from one for M with eigenvalues up to `dropped` in size set to zero.

    M has a unit diagonal, so no squared scale exceeds the largest eigenvalue of the scaled M.
    By Weyl's inequality the others then move by at most `dropped` times that one.
    """
    return max(1.0, 1 / ((1 + dropped) / bound + dropped))


def shortest(A: Matrix, target: Array, solve: Callable[[Array], Array]) -> Array:
    """The least X with Aᴴ X = target, where `solve` inverts Aᴴ A.

    Refinement repairs what the normal equations lose.
    """
    solution = A.multiply(solve(target))
    for _ in range(_REFINEMENTS):
        solution += A.multiply(solve(target - A.multiply_adjoint(solution)))
    return solution


def proven_in_range(
    A: Matrix, proof: Certificate, padding: Array, rtol: float
) -> tuple[Certificate, float]:
    """Blocks in the range of A, padded, and what they prove of its columns' scaling."""

    def size(block: Array) -> float:
        return float(A.inner(block, block) ** 0.5)

    return padded(proof, padding, partial(bound_in_range, A), size, rtol)


def bound_in_range(A: Matrix, proof: Certificate) -> float:
    """What blocks in the range of A prove of its columns' scaling."""
    low, high = (A.inner(block, block) ** 0.5 for block in (proof.low, proof.high))
    proven = _least_ratio(A.multiply_adjoint, A, proof) * low / (high or inf)
    return proven if 1 < proven < inf else 1.0


def bound_on_range(M: Operator, proof: Certificate) -> float:
    """`certificate.semidefinite_bound` on any number of processes."""
    energy = M.energy(proof.high)
    ratio = _least_ratio(M.multiply, M, proof)
    proven = ratio**2 * M.energy(proof.low) / energy if energy > 0 else 1.0
    return proven if 1 < proven < inf else 1.0


def _least_ratio(product: Callable[[Array], Array], M: Operator, proof: Certificate) -> float:
    above, below = product(proof.high), product(proof.low)
    return M.processes.min(least(above, below) if below.any() else inf)


class ProvenInRange(ReducedToOperator):
    """Full column rank, where the certificate is wanted for the adjoint: a square "left"."""

    takes_certificate = False

    def __init__(self, problem: OperatorProblem, chain: Chain) -> None:
        super().__init__(problem, chain)
        self._A = chain.matrix

    def prove(self, answer: Candidate, run: Run) -> tuple[Candidate, float]:
        """V becomes A V, and U the shortest block that Aᴴ maps to U with the row norms of M V."""
        assert answer.certificate is not None
        A, low = self._A, answer.certificate.low
        high, lengths = A.multiply(answer.certificate.high), row_norms(low)
        stretch = row_norms(A.multiply_adjoint(high)) / np.where(lengths > 0, lengths, inf)
        low = shortest(A, stretch[:, None] * low, self._solve)
        padding = A.multiply(self.problem.operator.random(run.rng, LANES))
        proof, bound = proven_in_range(A, Certificate(low, high), padding, run.rtol)
        return replace(answer, certificate=proof, in_range=True), bound

    def _solve(self, rhs: Array) -> Array:
        return self.problem.pencil.solve_accurately(rhs, 1e-4)
