"""A singular operator that is too large to factor densely: the baseline, honestly measured.

Only products and sums over processes are used, so the rows may be distributed.
"""

from __future__ import annotations

from contextlib import suppress
from typing import Any, cast

import numpy as np

from optpc import methods
from optpc.certificate import Side
from optpc.errors import NotPositiveDefiniteError
from optpc.linalg.arrays import Array, adjoint, row_norms, scale_rows
from optpc.linalg.operators import Operator, ProductOperator
from optpc.linalg.pencil import Pencil
from optpc.linalg.semidefinite import nonzero_ritz_values
from optpc.matrices.base import NeedsEntriesError
from optpc.methods.support.run import Candidate, Run
from optpc.problem import SemidefiniteProblem
from optpc.reductions.chain import Chain
from optpc.reductions.posing.reduced import ReducedToOperator, rank_caveat

_MOST_STEPS = 10_000
_ESTIMATE_STEPS = 12
# Wide enough for a null space that was computed in single precision.
_NULL_TOLERANCE = 1e-5


class _KrylovProblem(SemidefiniteProblem):
    def __init__(
        self, operator: Operator, side: Side, run: Run, null: Array | None, noise: float
    ) -> None:
        self.run, self.null, self.noise = run, null, noise
        super().__init__(operator, side)

    def scaled(self, col: Array) -> Operator:
        operator = self.operator
        return ProductOperator(operator.multiply, col, operator.dtype, operator.processes)

    def eigenvalues(self, col: Array, **limits: Any) -> tuple[float, float, bool]:
        run, scaled = self.run, self.scaled(col)
        if self.null is not None:
            with suppress(NotPositiveDefiniteError):
                null = orthonormal(scale_rows(1 / col, self.null), scaled)
                found = Pencil(_deflated(scaled, null, run.rng), run.rng).measure(
                    np.ones(scaled.rows), min(1e-3, run.rtol / 10), out_of_time=run.out_of_time
                )
                return found.smallest, found.largest, found.converged
            # There is more to the null space than we were told, or M is indefinite.
            self.null = None
        return *nonzero_ritz_values(
            scaled, run.rng, _MOST_STEPS, self.noise, run.out_of_time
        ), False


def orthonormal(block: Array, operator: Operator) -> Array:
    """An orthonormal basis of the span of a block's columns, which need not be independent."""
    total = operator.processes.sum
    peak = operator.processes.max(float(np.abs(block).max(initial=0)))
    block = block / peak
    lengths = np.sqrt(total(row_norms(np.ascontiguousarray(block.T)) ** 2))
    block = block[:, lengths > 0] / lengths[lengths > 0]
    for _ in range(2):
        values, vectors = np.linalg.eigh(total(adjoint(block) @ block))
        kept = values > 1e-14 * values[-1]
        block = block @ (vectors[:, kept] / np.sqrt(values[kept]))
    return block


def scaled_null_space(operator: Operator, chain: Chain, nullspace: Array) -> Array:
    """An orthonormal basis in the operator's coordinates, checked to be mapped to zero."""
    assert chain.units is not None
    null = orthonormal(scale_rows(1 / chain.units[1], nullspace), operator)
    if operator.dtype.kind == "c":
        null = null.astype(operator.dtype)
    elif null.dtype.kind == "c":
        null = orthonormal(np.hstack([null.real, null.imag]), operator)
    image = operator.multiply(np.ascontiguousarray(null))
    if (residual := operator.inner(image, image) ** 0.5) > _NULL_TOLERANCE:
        raise ValueError(
            f"nullspace= is not in the null space of A: scaled, A maps it to a norm of "
            f"{residual:.2g}. Pass vectors that A maps to zero, or none."
        )
    return null


def _deflated(operator: Operator, null: Array, rng: np.random.Generator) -> Operator:
    """M with its zero eigenvalues moved in among the others."""
    probe = operator.multiply(operator.random(rng))
    inside = operator.energy(probe) / operator.inner(probe, probe)
    flipped, total = adjoint(null), operator.processes.sum

    def product(block: Array) -> Array:
        return cast(Array, operator.multiply(block) + null @ (inside * total(flipped @ block)))

    return ProductOperator(product, np.ones(operator.rows), operator.dtype, operator.processes)


class BaselineOnly(ReducedToOperator):
    """Runs the baselines. For any other method it answers with scales of one, and says why."""

    problem: SemidefiniteProblem
    obstacle = "the matrix is too large for the dense method that this needs"

    def solve(self, method: str, run: Run) -> Candidate:
        if methods.METHODS[method].heuristic:
            return super().solve(method, run)
        ones = np.ones(self.problem.operator.rows)
        return Candidate(ones, ones, None, self.obstacle, self.problem.baseline, "jacobi")


class BaselineByKrylov(BaselineOnly):
    """What is left where M is not definite. It raises only if M is indefinite.

    `null` is from `scaled_null_space`. With it the rank is known and the cond is converged.
    Without it the cond is an estimate from below. Eigenvalues down to -`noise` times the largest
    are taken for rounding errors.
    """

    problem: _KrylovProblem

    def __init__(
        self, M: Operator, side: Side, chain: Chain, run: Run, null: Array | None, noise: float
    ) -> None:
        if chain.source.can_be_gathered:
            raise NeedsEntriesError
        super().__init__(_KrylovProblem(M, side, run, null, noise), chain)
        if self.problem.null is None:
            self.rank = None
            self.caveat = (
                "A may be rank-deficient (singular), and is too large for its rank to be found: "
                "cond is over the nonzero singular values"
            )
        else:
            self.rank = M.size - self.problem.null.shape[1]
            self.caveat = rank_caveat(self.rank, M.size)

    def cond_before(self, answer: Candidate) -> float:
        problem = self.problem
        with suppress(NotPositiveDefiniteError):
            smallest, largest = nonzero_ritz_values(
                problem.scaled(self.unscaling), problem.run.rng, _ESTIMATE_STEPS, problem.noise
            )
            if smallest > 1e-13 * largest:
                return float((largest / smallest) ** (1 / problem.power))
        return 1.0
