"""Rank deficiency under one scaling: optimise the cond over the nonzero singular values.

If A = Q G with orthonormal columns in Q, or A = Gᴴ G, that is the "left" problem of Gᴴ.
"""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import scipy.linalg as sl

from optpc import methods
from optpc.certificate import Certificate, Side, semidefinite_bound
from optpc.errors import NotPositiveDefiniteError
from optpc.linalg.arrays import LANES, Array, adjoint
from optpc.linalg.memory import fits
from optpc.linalg.operators import Operator
from optpc.methods.support.run import Candidate, Run, SpreadCap
from optpc.problem import DenseProblem, Problem
from optpc.reductions.base import RANK_TOLERANCE
from optpc.reductions.dense import cond_from_below
from optpc.reductions.ranges import fortified, range_proof, shortest
from optpc.reductions.semidefinite import BaselineReduction, SemidefiniteProblem, rank_caveat
from optpc.reductions.units import UnitColumns
from optpc.scaling import Step

MOST_RANK = 600
"""Past this rank "auto" leaves a singular matrix at the baseline: a round costs O(rank³)."""
SINGULAR_EIGENVALUE = 1e-13
"""Eigenvalues below this share of the largest count as zero: rounding A moves them as much."""

# About a minute of one core.
_MOST_FLOPS = 5e11


def affordable(m: int, n: int, dtype: np.dtype[Any]) -> bool:
    """Whether the QR factor of a tall matrix, and then its SVD, fit in memory and in time."""
    return 2.0 * m * n * n + 10.0 * n**3 <= _MOST_FLOPS and fits(16 * n * n * dtype.itemsize)


def numerical_rank(values: Array) -> int:
    return int(np.count_nonzero(values > RANK_TOLERANCE * values[0]))


def solve_rows(
    matrix: Array,
    method: str,
    run: Run,
    *,
    units: Array,
    start: Array | None = None,
    exponent: int = 1,
) -> Candidate:
    """The "left" problem of a matrix, within a run whose cond is this one's to the `exponent`."""

    def report(step: Step) -> None:
        run.record(step.cond**exponent, step.lower_bound**exponent)
        if run.exhausted():
            raise StopIteration

    ones = np.ones(matrix.shape[1])
    if reason := run.exhausted():
        return Candidate(np.ones(len(matrix)), ones, reason=reason)
    problem = DenseProblem(np.ascontiguousarray(matrix), "left")
    inner = replace(
        run,
        # The margin is for the rounding of the way back to the user's matrix.
        rtol=0.95 * ((1 + run.rtol) ** (1 / exponent) - 1),
        start=None if start is None else Candidate(start, ones),
        cap=run.cap and SpreadCap(run.cap.limit, units, ones),
        units=(units, ones),
        maxiter=None,
        observers=[report],
        history=[],
    )
    answer = methods.choose(method, problem).solve(problem, inner)
    return replace(answer, reason=run.exhausted() or answer.reason)


class _RootProblem(SemidefiniteProblem):
    """M = rootᴴ root for a dense root, whose nonzero singular values are `values`, falling."""

    def __init__(self, operator: Operator, side: Side, root: Array, values: Array) -> None:
        self.root, self.rank, self._values = root, len(values), values
        super().__init__(operator, side)

    def eigenvalues(self, col: Array) -> tuple[float, float, bool]:
        unscaled = (col == 1).all()
        values = self._values if unscaled else sl.svdvals(self.root * col, check_finite=False)
        return float(values[self.rank - 1]) ** 2, float(values[0]) ** 2, True

    def rounding(self, cond: float) -> float:
        # The root is never squared, so its cond is not either.
        return Problem.rounding(self, cond)


class _DeficientReduction(BaselineReduction):
    """Its answers carry the certificate of the "left" problem of Gᴴ, with `rank` rows."""

    problem: _RootProblem
    rank: int

    @property
    @abstractmethod
    def singular_pairs(self) -> tuple[Array, Array]:
        """The nonzero singular values of G, and its right singular vectors as columns."""

    def solve(self, method: str, run: Run) -> Candidate:
        chosen = methods.METHODS[method]
        if "left" not in chosen.sides:
            self.excuse = f'method="{method}" cannot take a singular matrix, where "auto" can'
        elif not chosen.heuristic and (self.rank <= MOST_RANK or method != "auto"):
            values, vectors = self.singular_pairs
            answer = solve_rows(
                vectors * values,
                method,
                run,
                units=self.baseline,
                start=None if run.start is None else run.start.col,
                exponent=2 // self.problem.power,
            )
            return replace(answer, col=answer.row, spectrum=None)
        return super().solve(method, run)

    def inward(self, start: Candidate) -> Candidate:
        return super().inward(replace(start, certificate=None))

    def _padding(self, run: Run) -> Array:
        """A random block that is orthogonal to the null space."""
        vectors = self.singular_pairs[1]
        return cast(
            Array, vectors @ (adjoint(vectors) @ self.problem.operator.random(run.rng, LANES))
        )

    def cond_before(self, answer: Candidate) -> float:
        unscaled = self.problem.root * (self._smallest / self.baseline)
        return float(cond_from_below(unscaled, self.rank) ** (2 / self.problem.power))


class DeficientRightReduction(_DeficientReduction):
    """`root` is dense, and has the Gram matrix of `unit.matrix`: its QR factor, or itself."""

    def __init__(self, unit: UnitColumns, gram: Operator, root: Array) -> None:
        values = sl.svdvals(root, check_finite=False)
        rank = numerical_rank(values)
        problem = _RootProblem(gram, "right", root, values[:rank])
        super().__init__(problem, unit.baseline, len(unit.rows), unit.columns)
        self._unit, self.rank = unit, rank
        self.caveat = rank_caveat(rank, min(unit.matrix.shape))

    @cached_property
    def singular_pairs(self) -> tuple[Array, Array]:
        _, values, vectors = sl.svd(self.problem.root, full_matrices=False, lapack_driver="gesvd")
        return values[: self.rank], adjoint(vectors[: self.rank])

    def proof(self, answer: Candidate, run: Run) -> tuple[Certificate | None, float]:
        if answer.certificate is None:
            return None, 1.0
        matrix, (values, vectors) = self._unit.matrix, self.singular_pairs

        def solve(rhs: Array) -> Array:
            return cast(Array, (vectors / values**2) @ (adjoint(vectors) @ rhs))

        # Q U is the shortest block that Aᴴ maps to Gᴴ U.
        low, high = (
            shortest(matrix, (vectors * values) @ block, solve)
            for block in (answer.certificate.low, answer.certificate.high)
        )
        padding = matrix @ self._padding(run)
        proof, bound = range_proof(self._unit, Certificate(low, high), padding, run.rtol)
        if self.stands_for is not None:
            proof = Certificate(self._coefficients(proof.low), self._coefficients(proof.high))
        return proof, bound

    def _coefficients(self, block: Array) -> Array:
        """C with A C = block. Unlike the block, it serves the tall data as well as the stand-in."""
        values, vectors = self.singular_pairs
        image = adjoint(self._unit.matrix) @ block[self._unit.rows]
        return self._block_outward((vectors / values**2) @ (adjoint(vectors) @ image))


class DeficientSymmetricReduction(_DeficientReduction):
    """A semidefinite operator with a unit diagonal, small enough for its eigenvectors.

    Eigenvalues down to -`noise` times the largest are taken for rounding errors, and at least
    `nullity` of the eigenvalues for zero.
    """

    def __init__(
        self, operator: Operator, jacobi: Array, active: Array, noise: float, nullity: int
    ) -> None:
        values, vectors = np.linalg.eigh(operator.to_dense())
        if values[0] < -noise * values[-1]:
            raise NotPositiveDefiniteError(
                f"scaled, it has an eigenvalue of {values[0]:.3g} beside one of {values[-1]:.3g}"
            )
        # Rounding that pushed one zero eigenvalue down may have pushed others up.
        zero = max(SINGULAR_EIGENVALUE * values[-1], -10 * values[0])
        rank = min(int(np.count_nonzero(values > zero)), operator.size - nullity)
        self._pairs = np.sqrt(values[-rank:]), vectors[:, -rank:]
        root = adjoint(self._pairs[1] * self._pairs[0])
        super().__init__(
            _RootProblem(operator, "symmetric", root, self._pairs[0][::-1]),
            jacobi,
            len(active),
            active,
        )
        self.rank, self.caveat = rank, rank_caveat(rank, len(active))

    @property
    def singular_pairs(self) -> tuple[Array, Array]:
        return self._pairs

    def proof(self, answer: Candidate, run: Run) -> tuple[Certificate | None, float]:
        if answer.certificate is None:
            return None, 1.0
        inverse = self._pairs[1] / self._pairs[0]
        low, high = inverse @ answer.certificate.low, inverse @ answer.certificate.high
        matrix, root = self.problem.gram, self.problem.root
        proof, bound = fortified(
            Certificate(low, high),
            self._padding(run),
            lambda blocks: semidefinite_bound(matrix.__matmul__, blocks),
            run.rtol,
            size=lambda block: float(np.linalg.norm(root @ block)),
        )
        return self.outward(replace(answer, certificate=proof)).certificate, bound
