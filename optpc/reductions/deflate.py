"""Project out the null space, to optimise the cond over the nonzero singular values.

Write A = Q G with orthonormal columns in Q, or A = Gᴴ G, where G has full row rank. Scaling the
columns of A is then the "left" problem of Gᴴ. This step is always the last of its chain.
"""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import replace
from functools import cached_property
from math import inf
from typing import Any, cast

import numpy as np
import scipy.linalg as sl

from optpc import methods
from optpc.certificate import Certificate, Side, semidefinite_bound
from optpc.errors import NotPositiveDefiniteError
from optpc.linalg.arrays import LANES, Array, adjoint
from optpc.linalg.memory import fits
from optpc.linalg.operators import Operator
from optpc.matrices import Matrix, StoredMatrix
from optpc.methods.auto import LOW_RANK_RTOL
from optpc.methods.support.run import Candidate, Run, SpreadCap
from optpc.options import Options
from optpc.problem import DenseProblem, Problem, SemidefiniteProblem
from optpc.reductions.baseline import unit_columns
from optpc.reductions.chain import Chain
from optpc.reductions.posing.dense import cond_from_below
from optpc.reductions.posing.range_certificate import (
    less_dropped,
    padded,
    proven_in_range,
    shortest,
)
from optpc.reductions.posing.reduced import RANK_TOLERANCE, SINGULAR_EIGENVALUE, rank_caveat
from optpc.reductions.posing.semidefinite import BaselineOnly
from optpc.reductions.precision import (
    before_a_gap,
    count_noise_eigenvalues,
    count_noise_singular_values,
    highest_floor,
)
from optpc.scaling import Step
from optpc.spelling import option

MOST_RANK = 600
"""Past this rank "auto" does not take the dense method, a round of which costs O(rank³)."""

# Up to this rank the dense method takes a fraction of a second.
_QUICK_RANK = 100

# About a minute of one core.
_MOST_FLOPS = 5e11


def svd_is_affordable(m: int, n: int, dtype: np.dtype[Any], run: Run | None = None) -> bool:
    """Whether the QR factor of a tall matrix, and then its SVD, fit in memory and in time."""
    flops = 2.0 * m * n * n + 10.0 * n**3
    in_time = run is None or run.has_time_for(flops)
    return flops <= _MOST_FLOPS and in_time and fits(16 * n * n * dtype.itemsize)


def nullity_for_dense(size: int, options: Options) -> float:
    """From this nullity on the dense projection is preferred to the low-rank method."""
    if options.method == "low-rank":
        return inf
    if options.method != "auto" and not methods.METHODS[options.method].heuristic:
        return 0
    if options.rtol < LOW_RANK_RTOL or options.spread_limit < inf:
        return size - MOST_RANK
    # A round of the low-rank method grows with the square of the nullity.
    return min(size - _QUICK_RANK, max(size - MOST_RANK, size / 5))


def numerical_rank(values: Array) -> int:
    return int(np.count_nonzero(values > RANK_TOLERANCE * values[0]))


def rank_at_precision(chain: Chain, root: Array, values: Array) -> int:
    """The rank of the chain's matrix. `root` has its Gram matrix, and its falling `values`."""
    rank = numerical_rank(values)
    certain = int(np.count_nonzero(values > highest_floor(chain) * values[0]))
    if certain >= rank:
        return rank
    vectors = sl.svd(root, full_matrices=False, lapack_driver="gesvd")[2][certain:rank]
    return rank - count_noise_singular_values(chain, adjoint(vectors[::-1]))


def rank_of_system(A: StoredMatrix) -> int:
    """The rank at the data's precision of a tall or square matrix, if a gap bears it out."""
    chain = unit_columns(Chain.of(A), A.column_norms())
    root = chain.matrix.to_dense()
    values = sl.svdvals(root, check_finite=False)
    return len(values) - before_a_gap(
        values[::-1], len(values) - rank_at_precision(chain, root, values)
    )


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

    def eigenvalues(self, col: Array, **limits: Any) -> tuple[float, float, bool]:
        unscaled = (col == 1).all()
        values = self._values if unscaled else sl.svdvals(self.root * col, check_finite=False)
        return float(values[self.rank - 1]) ** 2, float(values[0]) ** 2, True

    def rounding(self, cond: float) -> float:
        # The root is never squared, so its cond is not either.
        return Problem.rounding(self, cond)


class _Deflated(BaselineOnly):
    """Its answers carry the certificate of the "left" problem of Gᴴ, with `rank` rows."""

    problem: _RootProblem
    rank: int
    takes_certificate = False

    @property
    @abstractmethod
    def singular_pairs(self) -> tuple[Array, Array]:
        """The nonzero singular values of G, and its right singular vectors as columns."""

    def solve(self, method: str, run: Run) -> Candidate:
        chosen = methods.METHODS[method]
        if "left" not in chosen.sides:
            named = option("method", method)
            self.obstacle = f'{named} cannot take a singular matrix, where "auto" can'
        elif not chosen.heuristic and (self.rank <= MOST_RANK or method != "auto"):
            values, vectors = self.singular_pairs
            answer = solve_rows(
                vectors * values,
                method,
                run,
                units=self.units[1],
                start=None if run.start is None else run.start.col,
                exponent=2 // self.problem.power,
            )
            return replace(answer, col=answer.row, spectrum=None)
        return super().solve(method, run)

    def _padding(self, run: Run) -> Array:
        """A random block that is orthogonal to the null space."""
        vectors = self.singular_pairs[1]
        return cast(
            Array, vectors @ (adjoint(vectors) @ self.problem.operator.random(run.rng, LANES))
        )

    def cond_before(self, answer: Candidate) -> float:
        unscaled = self.problem.root * self.unscaling
        return float(cond_from_below(unscaled, self.rank) ** (2 / self.problem.power))


class DeflatedRight(_Deflated):
    """`root` is dense, and has the same Gram matrix as the chain's: its QR factor, or itself."""

    def __init__(self, gram: Operator, chain: Chain, root: Array) -> None:
        values = sl.svdvals(root, check_finite=False)
        rank = rank_at_precision(chain, root, values)
        super().__init__(_RootProblem(gram, "right", root, values[:rank]), chain)
        self._A, self.rank = chain.matrix, rank
        self._dropped = float(values[rank:].max(initial=0)) ** 2
        self.caveat = rank_caveat(rank, min(chain.matrix.shape))

    @cached_property
    def singular_pairs(self) -> tuple[Array, Array]:
        _, values, vectors = sl.svd(self.problem.root, full_matrices=False, lapack_driver="gesvd")
        return values[: self.rank], adjoint(vectors[: self.rank])

    def prove(self, answer: Candidate, run: Run) -> tuple[Candidate, float]:
        assert answer.certificate is not None
        A, (values, vectors) = self._A, self.singular_pairs

        def solve(rhs: Array) -> Array:
            return cast(Array, (vectors / values**2) @ (adjoint(vectors) @ rhs))

        # Q U is the shortest block that Aᴴ maps to Gᴴ U.
        low, high = (
            shortest(A, (vectors * values) @ block, solve)
            for block in (answer.certificate.low, answer.certificate.high)
        )
        padding = A.multiply(self._padding(run))
        proof, bound = proven_in_range(A, Certificate(low, high), padding, run.rtol)
        bound = less_dropped(bound**2, self._dropped) ** 0.5
        if self.chain.stands_for is None:
            return replace(answer, certificate=proof, in_range=True), bound
        # The C with A C = block serves the tall data as well as its stand-in. The block does not.
        low, high = (solve(A.multiply_adjoint(block)) for block in (proof.low, proof.high))
        return replace(answer, certificate=Certificate(low, high)), bound


class DeflatedSymmetric(_Deflated):
    """A semidefinite M with a unit diagonal, small enough for its eigenvectors.

    At least `nullity` of its eigenvalues are taken for zero.
    """

    def __init__(self, M: Matrix, chain: Chain, nullity: int) -> None:
        values, vectors = np.linalg.eigh(M.to_dense())
        if values[0] < -M.noise * values[-1]:
            raise NotPositiveDefiniteError(
                f"scaled, it has an eigenvalue of {values[0]:.3g} beside one of {values[-1]:.3g}"
            )
        # Rounding that pushed one zero eigenvalue down may have pushed others up.
        zero = max(SINGULAR_EIGENVALUE * values[-1], -10 * values[0])
        nullity = max(nullity, count_noise_eigenvalues(chain, values, vectors))
        rank = min(int(np.count_nonzero(values > zero)), M.size - nullity)
        self._pairs = np.sqrt(values[-rank:]), vectors[:, -rank:]
        root = adjoint(self._pairs[1] * self._pairs[0])
        super().__init__(_RootProblem(M, "symmetric", root, self._pairs[0][::-1]), chain)
        self.rank, self.caveat = rank, rank_caveat(rank, chain.shape[0])
        self._dropped = float(np.abs(values[:-rank]).max(initial=0))

    @property
    def singular_pairs(self) -> tuple[Array, Array]:
        return self._pairs

    def prove(self, answer: Candidate, run: Run) -> tuple[Candidate, float]:
        assert answer.certificate is not None
        inverse = self._pairs[1] / self._pairs[0]
        low, high = inverse @ answer.certificate.low, inverse @ answer.certificate.high
        matrix, root = self.problem.gram, self.problem.root
        proof, bound = padded(
            Certificate(low, high),
            self._padding(run),
            lambda blocks: semidefinite_bound(matrix.__matmul__, blocks),
            lambda block: float(np.linalg.norm(root @ block)),
            run.rtol,
        )
        return replace(answer, certificate=proof), less_dropped(bound, self._dropped)
