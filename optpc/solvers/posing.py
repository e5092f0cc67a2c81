"""Which problem a matrix poses, from its shape, its signs and a few products."""

from __future__ import annotations

from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np

from optpc.errors import WrongSideError
from optpc.linalg.arrays import Array, column_inners
from optpc.matrices import Matrix
from optpc.solvers.general import General
from optpc.solvers.systems import Definite, LeastSquares, MinimumNorm, Problem
from optpc.spelling import option

# Random numbers take as long as several products, so these are drawn once and repeated. Their
# count is a prime, so that no grid falls in with it.
_KEPT_PROBE_LENGTH = 8191
# If an operator's longest row exceeds a quarter of its rows by this, the diagonal cannot wait.
_UNEQUAL_ROWS = 1e4


def pose(A: Matrix, least_squares: bool | None, damp: float, diagonal: Any) -> Problem:
    """The problem that the shape of A and the switches ask for."""
    m, n = A.shape
    if least_squares is None:
        least_squares = m != n or damp > 0
    elif not least_squares and (m != n or damp > 0):
        raise ValueError(
            f"least_squares=False needs a square A and no damp, but A is {m} x {n} and "
            f"{option('damp', damp)}. Leave least_squares out."
        )
    wide = m < n and not damp
    if diagonal is not None:
        from optpc.reductions.keywords.hints import as_diagonal

        if A.has_entries:
            raise ValueError("diagonal= is for a LinearOperator, and A has entries. Leave it out.")
        diagonal = as_diagonal(diagonal, m if wide else n, A.processes, signed=not least_squares)
        diagonal = diagonal if A.dtype.kind == "c" else diagonal.real
    if least_squares:
        return MinimumNorm(A, diagonal) if wide else LeastSquares(A, diagonal, damp)
    if A.has_entries:
        diagonal = A.diagonal()
    return _without_diagonal(A) if diagonal is None else _with_diagonal(A, diagonal)


def _probes(length: int) -> Array:
    kept = _kept_probes()
    return kept[:length] if length <= len(kept) else np.resize(kept, (length, 2))


@cache
def _kept_probes() -> Array:
    return np.random.default_rng(0).uniform(-0.5, 0.5, (_KEPT_PROBE_LENGTH, 2))


def _without_diagonal(A: Matrix) -> Problem:
    """An operator is solved unscaled at first, if it is Hermitian and its rows are alike."""
    probes = _probes(A.rows)
    images = A.multiply(probes)
    sizes = np.abs(images).sum(axis=1)
    sizes = sizes[sizes > 0]
    quarter = len(sizes) // 4
    are_alike = (
        not len(sizes) or sizes.max() / _UNEQUAL_ROWS <= np.partition(sizes, quarter)[quarter]
    )
    if not (are_alike and A.asymmetry_of(probes, images) <= A.most_asymmetry):
        return _with_diagonal(A, A.signed_diagonal())
    if column_inners(probes, images).sum() >= 0:
        return Definite(A, A, None)
    phases = np.full(A.rows, -1.0)
    return Definite(A, A.scaled(phases, None), None, phases=phases)


def _with_diagonal(A: Matrix, diagonal: Array) -> Problem:
    with suppress(WrongSideError):
        return _hermitian(Definite(A, A, diagonal), A)
    # Most matrices have ended above, and are spared the import of the optimiser's parts.
    from optpc.options import Options
    from optpc.reductions.chain import Chain
    from optpc.reductions.signs import dirichlet_rows, make_positive
    from optpc.reductions.symmetrize import MOST_ASYMMETRY

    M, signs = A, {}
    with suppress(WrongSideError):
        chain = make_positive(Chain.of(A), Options(diagonal=diagonal))
        known = dirichlet_rows(A, diagonal)
        M, signs = chain.matrix, {"phases": chain.phases, "dirichlet": known}
    try:
        return _hermitian(Definite(A, M, diagonal, is_inexact=False, **signs), M)
    except WrongSideError as error:
        if error.asymmetry is not None and error.asymmetry <= MOST_ASYMMETRY:
            return Definite(A, M.hermitian_part(), diagonal, is_inexact=True, **signs)
    return General(A, diagonal)


def _hermitian(system: Definite, M: Matrix) -> Definite:
    M.require_hermitian(_probes(M.rows), system.jacobi)
    return system
