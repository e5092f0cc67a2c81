"""Side "symmetric": the matrix, with its unit diagonal, is definite or only semidefinite."""

from __future__ import annotations

from functools import partial
from math import inf

import numpy as np

from optpc.matrices import StoredMatrix
from optpc.methods import require_method
from optpc.methods.support.run import Run
from optpc.options import Options
from optpc.reductions.chain import Chain
from optpc.reductions.deflate import DeflatedSymmetric, nullity_for_dense
from optpc.reductions.keywords.hints import scaled_inverse
from optpc.reductions.posing.null_space import NullSpaces, given_null_space
from optpc.reductions.posing.on_range import OnRange
from optpc.reductions.posing.reduced import (
    MOST_DEFINITE_COND,
    Reduced,
    ReducedToOperator,
    definite_problem,
    rank_caveat,
)
from optpc.reductions.posing.semidefinite import BaselineByKrylov
from optpc.reductions.precision import highest_floor
from optpc.spelling import option

# Up to this size a singular matrix has its rank and its cond from a dense eigensolver.
_MOST_EIGENVECTORS = 1500


def pose_symmetric(chain: Chain, options: Options, run: Run) -> Reduced:
    require_method(options.method, "symmetric", option("side", "symmetric"))
    M = chain.matrix.in_quickest_storage()
    M.approximate_inverse = scaled_inverse(chain, options.inverse)
    given = given_null_space(chain, options.nullspace)
    nullity = 0 if given is None else given.dimension
    spaces = NullSpaces(M, "symmetric", chain, run)
    has_eigenvectors = (
        isinstance(M, StoredMatrix)
        and M.size <= _MOST_EIGENVECTORS
        and run.has_time_for(10.0 * M.size**3)
    )
    most = nullity_for_dense(M.size, options) if has_eigenvectors else inf
    may_search = max(nullity, 1) < most

    # A null space that is at hand saves the attempt to measure M as definite.
    singular, definite = None, None
    if may_search:
        singular = spaces.constants() if given is None else spaces.given(given)
    if singular is None and given is None:
        definite = definite_problem(M, "symmetric", chain, run, most_cond=MOST_DEFINITE_COND)
    measured = singular or definite
    is_in_doubt = measured is None or measured.baseline.cond * highest_floor(chain) >= 1
    if is_in_doubt and may_search:
        singular = spaces.found(singular.null.dimension if singular else nullity, most) or singular

    if singular and singular.null.dimension < most:
        densely = partial(DeflatedSymmetric, M, chain, singular.null.dimension)
        return OnRange(singular, chain, densely if has_eigenvectors else None)
    if has_eigenvectors and (singular or is_in_doubt):
        deflated = DeflatedSymmetric(M, chain, nullity)
        if definite is None or deflated.rank < M.size:
            return deflated
    if definite is None:
        return BaselineByKrylov(M, "symmetric", chain, run, M.noise)
    reduced = ReducedToOperator(definite, chain)
    reduced.caveat = _empty_rows_caveat(chain)
    return reduced


def _empty_rows_caveat(chain: Chain) -> str:
    if chain.matrix.size == (A := chain.source).size:
        return ""
    kept = chain.extend(np.ones(chain.matrix.rows, bool))
    first = int(A.processes.min(A.size if kept.all() else A.first_row + int(kept.argmin())))
    return (
        f"{rank_caveat(chain.matrix.size, A.size)}, without the empty rows, of which the first "
        f"is row {first}"
    )
