"""Side "symmetric": the matrix, with its unit diagonal, is definite or only semidefinite."""

from __future__ import annotations

import numpy as np

from optpc.matrices import StoredMatrix
from optpc.methods import require_method
from optpc.methods.support.run import Run
from optpc.options import Options
from optpc.reductions.chain import Chain
from optpc.reductions.deflate import DeflatedSymmetric
from optpc.reductions.keywords.hints import null_vectors, scaled_inverse
from optpc.reductions.posing.reduced import (
    MOST_DEFINITE_COND,
    Reduced,
    ReducedToOperator,
    definite_problem,
    rank_caveat,
)
from optpc.reductions.posing.semidefinite import BaselineByKrylov, scaled_null_space
from optpc.reductions.precision import highest_floor
from optpc.spelling import option

# Up to this size a singular matrix has its rank and its cond from a dense eigensolver.
_MOST_EIGENVECTORS = 1500


def pose_symmetric(chain: Chain, options: Options, run: Run) -> Reduced:
    require_method(options.method, "symmetric", option("side", "symmetric"))
    M = chain.matrix.in_quickest_storage()
    M.approximate_inverse = scaled_inverse(chain, options.inverse)
    nullspace = null_vectors(chain, options.nullspace)
    has_eigenvectors = (
        isinstance(M, StoredMatrix)
        and M.size <= _MOST_EIGENVECTORS
        and run.has_time_for(10.0 * M.size**3)
    )
    if nullspace is None and (
        problem := definite_problem(M, "symmetric", chain, run, most_cond=MOST_DEFINITE_COND)
    ):
        if has_eigenvectors and problem.baseline.cond * highest_floor(chain) >= 1:
            deflated = DeflatedSymmetric(M, chain, 0)
            if deflated.rank < M.size:
                return deflated
        reduced = ReducedToOperator(problem, chain)
        reduced.caveat = _empty_rows_caveat(chain)
        return reduced
    null = None if nullspace is None else scaled_null_space(M, chain, nullspace)
    if has_eigenvectors:
        return DeflatedSymmetric(M, chain, 0 if null is None else null.shape[1])
    return BaselineByKrylov(M, "symmetric", chain, run, null, M.noise)


def _empty_rows_caveat(chain: Chain) -> str:
    if chain.matrix.size == (A := chain.source).size:
        return ""
    kept = chain.extend(np.ones(chain.matrix.rows, bool))
    first = int(A.processes.min(A.size if kept.all() else A.first_row + int(kept.argmin())))
    return (
        f"{rank_caveat(chain.matrix.size, A.size)}, without the empty rows, of which the first "
        f"is row {first}"
    )
