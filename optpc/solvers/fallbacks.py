"""What a problem turns into when a solve shows that A is not what it was taken for."""

from __future__ import annotations

from optpc.solvers.general import General
from optpc.solvers.systems import Definite, MinimumNorm, Problem, ShortestLeastSquares, System


def after_breakdown(system: Problem) -> Problem:
    """An iteration has met a curvature that is negative, or is within the rounding of A."""
    floor = system.noise_floor
    is_doubtful = isinstance(system, System) and floor is not None and system.least_curvature > 0
    if isinstance(system, System) and floor and is_doubtful and not floor.is_rounded:
        return system.trusting(may_lack_rank=False)
    if isinstance(system, Definite):
        return General(system.A, system.diagonal)
    if not (isinstance(system, System) and is_doubtful):
        raise ValueError(
            "the normal equations of A are not positive definite, so its rmatvec is not the "
            "adjoint of its matvec. Correct that."
        )
    if isinstance(system, MinimumNorm):
        return ShortestLeastSquares(system.A)
    return system.trusting(may_lack_rank=True)


def after_stall(system: Problem) -> Problem | None:
    """The problem to try on the columns that have not converged, if there is one."""
    if isinstance(system, Definite) and system.is_inexact:
        return General(system.A, system.diagonal)
    return ShortestLeastSquares(system.A) if isinstance(system, MinimumNorm) else None
