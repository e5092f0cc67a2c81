"""A singular operator that is too large to factor densely: the baseline, honestly measured.

Only products and sums over processes are used, so the rows may be distributed.
"""

from __future__ import annotations

from abc import abstractmethod
from contextlib import suppress
from typing import cast

import numpy as np

from optpc import methods
from optpc.certificate import Side
from optpc.errors import NotPositiveDefiniteError
from optpc.linalg.arrays import Array, adjoint, row_norms, scale_rows
from optpc.linalg.operators import Operator, ProductOperator
from optpc.linalg.pencil import Pencil, Spectrum
from optpc.linalg.semidefinite import nonzero_ritz_values
from optpc.methods.support.run import Candidate, Run
from optpc.problem import OperatorProblem
from optpc.reductions.base import ColumnReduction

NEGATIVE_TOLERANCE = 1e-10
"""An eigenvalue further below zero than this share of the largest is no rounding error."""

_MOST_STEPS = 10_000
_GLANCE_STEPS = 12
# Wide enough for a null space that was computed in single precision.
_NULL_TOLERANCE = 1e-5


class SemidefiniteProblem(OperatorProblem):
    """The condition number of diag(col) M diag(col) over its nonzero eigenvalues.

    Only the baselines can take it. A subclass says how the eigenvalues are found.
    """

    def __init__(self, operator: Operator, side: Side) -> None:
        # The parent's constructor insists on a positive definite operator.
        self.operator, self.side = operator, side
        self.shape, self.size = (operator.rows, operator.rows), operator.size
        self.dtype, self.processes = operator.dtype, operator.processes
        self.baseline = self.measure(np.ones(operator.rows))

    def measure(self, col: Array, **limits: object) -> Spectrum:
        smallest, largest, converged = self.eigenvalues(col)
        return Spectrum(smallest ** (1 / self.power), largest ** (1 / self.power), converged)

    @abstractmethod
    def eigenvalues(self, col: Array) -> tuple[float, float, bool]:
        """The least and the largest nonzero eigenvalue, and whether they have converged."""


class _KrylovProblem(SemidefiniteProblem):
    def __init__(
        self, operator: Operator, side: Side, run: Run, null: Array | None, noise: float
    ) -> None:
        self.run, self.null, self.noise = run, null, noise
        super().__init__(operator, side)

    def scaled(self, col: Array) -> Operator:
        operator = self.operator
        return ProductOperator(operator.multiply, col, operator.dtype, operator.processes)

    def eigenvalues(self, col: Array) -> tuple[float, float, bool]:
        run, scaled = self.run, self.scaled(col)
        if self.null is not None:
            with suppress(NotPositiveDefiniteError):
                null = orthonormal(scale_rows(1 / col, self.null), scaled)
                ends = Pencil(_deflated(scaled, null, run.rng), run.rng).measure(
                    np.ones(scaled.rows), min(1e-3, run.rtol / 10), out_of_time=run.out_of_time
                )
                return ends.smallest, ends.largest, ends.converged
            # There is more to the null space than we were told, or M is indefinite.
            self.null = None
        return *nonzero_ritz_values(
            scaled, run.rng, _MOST_STEPS, self.noise, run.out_of_time
        ), False


def orthonormal(block: Array, operator: Operator) -> Array:
    """An orthonormal basis of the span of a block's columns, which need not be independent."""
    total = operator.processes.sum
    peak = operator.processes.max(float(np.abs(block).max(initial=0)))
    if not peak > 0:
        raise ValueError("nullspace= is all zeros. Pass vectors that A maps to zero, or none.")
    block = block / peak
    lengths = np.sqrt(total(row_norms(np.ascontiguousarray(block.T)) ** 2))
    block = block[:, lengths > 0] / lengths[lengths > 0]
    for _ in range(2):
        values, vectors = np.linalg.eigh(total(adjoint(block) @ block))
        kept = values > 1e-14 * values[-1]
        block = block @ (vectors[:, kept] / np.sqrt(values[kept]))
    return block


def scaled_null_space(operator: Operator, baseline: Array, nullspace: Array) -> Array:
    """An orthonormal basis in the operator's coordinates, checked to be mapped to zero."""
    null = orthonormal(scale_rows(1 / baseline, nullspace), operator)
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


class BaselineReduction(ColumnReduction):
    """Runs the baselines. For any other method it answers with scales of one, and says why."""

    problem: SemidefiniteProblem
    excuse = "the matrix is too large for the dense method that this needs"

    def solve(self, method: str, run: Run) -> Candidate:
        if methods.METHODS[method].heuristic:
            return super().solve(method, run)
        ones = np.ones(self.problem.operator.rows)
        return Candidate(ones, ones, None, self.excuse, self.problem.baseline, "jacobi")


class _KrylovReduction(BaselineReduction):
    problem: _KrylovProblem

    def cond_before(self, answer: Candidate) -> float:
        problem = self.problem
        unscaled = problem.scaled(self._smallest / self.baseline)
        with suppress(NotPositiveDefiniteError):
            smallest, largest = nonzero_ritz_values(
                unscaled, problem.run.rng, _GLANCE_STEPS, problem.noise
            )
            if smallest > 1e-13 * largest:
                return float((largest / smallest) ** (1 / self.problem.power))
        return 1.0


def reduce_semidefinite(
    operator: Operator,
    baseline: Array,
    run: Run,
    *,
    nullspace: Array | None = None,
    side: Side = "symmetric",
    rows: int | None = None,
    active: Array | None = None,
    noise: float = NEGATIVE_TOLERANCE,
) -> ColumnReduction:
    """What to use where `pose` fails. Collective; raises only if the matrix is indefinite.

    `operator` is the matrix scaled by `baseline`. `nullspace` has the local active rows of the
    user's null vectors, unscaled, one to a column. With it the rank is known and the cond is
    converged; without it the cond is an estimate from below.
    """
    null = None if nullspace is None else scaled_null_space(operator, baseline, nullspace)
    problem = _KrylovProblem(operator, side, run, null, noise)
    if rows is None:
        rows = len(baseline if active is None else active)
    reduction = _KrylovReduction(problem, baseline, rows, active)
    if problem.null is None:
        reduction.rank = None
        reduction.caveat = (
            "A may be rank-deficient (singular), and is too large for its rank to be found: "
            "cond is over the nonzero singular values"
        )
    else:
        reduction.rank = operator.size - problem.null.shape[1]
        reduction.caveat = rank_caveat(reduction.rank, operator.size)
    return reduction


def rank_caveat(rank: int, full: int) -> str:
    return (
        f"A is rank-deficient (singular), with rank {rank} of {full}: cond is over the nonzero "
        "singular values"
    )
