"""Side "right" for unit columns, of any shape and rank. Side "left" is this on the adjoint."""

from __future__ import annotations

from dataclasses import replace
from math import inf

import numpy as np
import scipy.linalg as sl

from optpc.linalg.arrays import Array, adjoint
from optpc.linalg.dense import FactoredOperator, triangular_factor
from optpc.linalg.memory import fits
from optpc.matrices import Matrix, StoredMatrix
from optpc.matrices.base import GramMatrix
from optpc.matrices.dense import DENSE_COPIES
from optpc.methods import require_method
from optpc.methods.support.run import Run
from optpc.options import Options
from optpc.problem import DenseProblem, OperatorProblem, Problem
from optpc.reductions.chain import Chain
from optpc.reductions.deflate import (
    DeflatedRight,
    nullity_for_dense,
    rank_at_precision,
    svd_is_affordable,
)
from optpc.reductions.keywords.hints import scaled_inverse
from optpc.reductions.posing.dense import ReducedToDense
from optpc.reductions.posing.null_space import NullSpaces, given_null_space
from optpc.reductions.posing.on_range import OnRange
from optpc.reductions.posing.range_certificate import ProvenInRange
from optpc.reductions.posing.reduced import (
    GRAM_NOISE,
    MOST_DEFINITE_COND,
    RANK_TOLERANCE,
    Reduced,
    ReducedToOperator,
    definite_problem,
)
from optpc.reductions.posing.semidefinite import BaselineByKrylov
from optpc.reductions.posing.singular_problem import SingularProblem
from optpc.reductions.precision import highest_floor
from optpc.reductions.transpose import take_adjoint
from optpc.spelling import option


def pose_right(chain: Chain, options: Options, run: Run, *, in_range: bool) -> Reduced:
    """`in_range` asks for the certificate of the adjoint even if the columns are independent."""
    A = chain.matrix
    m, n = A.global_shape
    given = given_null_space(chain, options.nullspace)
    if isinstance(A, StoredMatrix) and m < n:
        return _pose_wide(A, chain, options, run)
    subject = "this shape of matrix" if A.has_entries else "a LinearOperator or a shell"
    require_method(options.method, "right", f"{option('side', options.side)} for {subject}")
    gram = A.gram()
    gram.approximate_inverse = scaled_inverse(chain, options.inverse)

    def independent(problem: OperatorProblem) -> Reduced:
        return (ProvenInRange if in_range else ReducedToOperator)(problem, chain)

    def with_null_space(most: float = inf) -> SingularProblem | None:
        spaces = NullSpaces(gram, "right", chain, run)
        return (spaces.given(given) if given else None) or spaces.found(most=most)

    if not isinstance(A, StoredMatrix):
        _require_true_adjoint(A, gram, run)
        if m >= n and (
            problem := definite_problem(gram, "right", chain, run, most_cond=MOST_DEFINITE_COND)
        ):
            return independent(problem)
        if singular := with_null_space():
            return OnRange(singular, chain)
        return BaselineByKrylov(gram, "right", chain, run, A.noise)

    can_factor = svd_is_affordable(m, n, A.dtype, run)
    allowed = min(run.rtol, 1e-2) / 100 if can_factor else 1e-2
    problem = definite_problem(gram, "right", chain, run)
    precise = problem is not None and problem.rounding(problem.baseline.cond) < allowed
    if problem and precise and not _may_be_noise(problem, chain):
        return independent(problem)

    def densely() -> Reduced:
        return DeflatedRight(gram, chain, triangular_factor(A.entries))

    most = nullity_for_dense(n, options) if can_factor else inf
    singular = with_null_space(most) if most > 1 else None
    if singular and singular.null.dimension < most:
        is_complete = not (can_factor and _may_be_noise(singular, chain))
        if is_complete and singular.rounding(singular.baseline.cond) < allowed:
            return OnRange(singular, chain, densely if can_factor else None)
    if problem and precise and not can_factor:
        return independent(problem)
    if not can_factor:
        return BaselineByKrylov(gram, "right", chain, run, GRAM_NOISE)
    # Forming the Gram matrix squared the condition number, and lost the digits that we need.
    factor = triangular_factor(A.entries)
    if np.abs(factor.diagonal()).min() > RANK_TOLERANCE and not _lacks_rank(chain, factor):
        if problem and precise:
            return independent(problem)
        problem = definite_problem(FactoredOperator(factor), "right", chain, run)
        if problem and problem.baseline.cond < 1 / RANK_TOLERANCE:
            return independent(problem)
    return DeflatedRight(gram, chain, factor)


def _pose_wide(A: StoredMatrix, chain: Chain, options: Options, run: Run) -> Reduced:
    """More columns than rows: the rows of the tall adjoint are scaled, densely."""
    m, n = A.shape
    if min(chain.source.shape) == m:
        shape = "tall" if options.side == "left" else "wide"
        subject = f"{option('side', options.side)} for a {shape} matrix"
        require_method(options.method, "left", subject)
    if not (
        svd_is_affordable(n, m, A.dtype, run) and fits(DENSE_COPIES * m * n * A.dtype.itemsize)
    ):
        return BaselineByKrylov(GramMatrix(A), "right", chain, run, GRAM_NOISE)
    dense = A.with_entries(A.to_dense())
    problem = DenseProblem(np.ascontiguousarray(adjoint(dense.entries)), "left")
    if not problem.baseline.cond < 1 / RANK_TOLERANCE or (
        _may_be_noise(problem, chain) and _lacks_rank(chain, dense.entries)
    ):
        return DeflatedRight(GramMatrix(dense), chain, dense.entries)
    return ReducedToDense(problem, take_adjoint(replace(chain, matrix=dense)))


def _may_be_noise(problem: Problem, chain: Chain) -> bool:
    return problem.baseline.cond * highest_floor(chain) >= 1


def _lacks_rank(chain: Chain, root: Array) -> bool:
    """Whether data in a low precision are rank-deficient at that precision."""
    if not highest_floor(chain):
        return False
    values = sl.svdvals(root, check_finite=False)
    return rank_at_precision(chain, root, values) < len(values)


def _require_true_adjoint(A: Matrix, gram: Matrix, run: Run) -> None:
    if not A.has_entries and (skew := gram.asymmetry(gram.random(run.rng, 4))) > A.most_asymmetry:
        raise ValueError(
            f"the adjoint product of A is not the adjoint of its product: they differ by about "
            f"{skew:.1g}. Its rmatvec, or a shell's multTranspose, must multiply by the conjugate "
            "transpose."
        )
