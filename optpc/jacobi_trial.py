"""A lower cond helps GMRES and BiCGStab less surely than CG. So a two-sided scaling that takes
Jacobi's place must first keep up with Jacobi in a short trial."""

from __future__ import annotations

from dataclasses import replace
from math import inf, log10
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse.linalg as sla

from optpc.linalg.arrays import Array, norms
from optpc.linalg.threads import single_blas_thread
from optpc.matrices import Matrix
from optpc.methods.support.run import Candidate, Run
from optpc.reductions.posing.reduced import Reduced
from optpc.reductions.signs import is_hermitian, jacobi_scales

_PRODUCTS, _RESTART, _TOLERANCE = 240, 20, 1e-8
# Jacobi is preferred where the scaling needs this many times its products for a digit.
_MOST_LOSS = 1.2
# Restarted GMRES can start well and then stall: so much of its residual outlasts half the trial.
_STALLED = 0.9


class _Trial(NamedTuple):
    products_per_digit: float
    """Infinite unless the true residual falls by half a digit at least."""
    stalled: bool = False

    def loses_to(self, other: _Trial) -> bool:
        slower = self.products_per_digit > _MOST_LOSS * other.products_per_digit
        return slower or (self.stalled and not other.stalled)


def jacobi_if_quicker(reduced: Reduced, answer: Candidate, run: Run) -> Candidate:
    """The answer, or Jacobi's scales with the answer's certificate, measured."""
    A, phases = reduced.chain.source, reduced.chain.phases
    diagonal = A.diagonal()
    scale = jacobi_scales(diagonal)
    if A.processes.count > 1:
        # SciPy's solvers run on one process. Jacobi is the safe choice wherever it is defined.
        if A.processes.any((diagonal == 0).any()):
            return answer
        reason = "on several ranks no trial can show another scaling to be as quick as Jacobi"
    else:
        with np.errstate(all="ignore"), single_blas_thread():
            ours, signs = (
                reduced.outward(Candidate(answer.row, answer.col)),
                1 if phases is None else phases,
            )
            loser = _lost_trial(
                A, signs * ours.row * ours.col, signs * scale * scale, diagonal, run
            )
        if not loser:
            return answer
        reason = f"in a trial {loser} was quicker with Jacobi than with the lower cond"
    jacobi = reduced.inward(scale, scale, None)
    spectrum = reduced.problem.spectrum(jacobi.row, jacobi.col)
    if not spectrum.largest < inf:
        return answer
    reason += ", so Jacobi is used"
    return replace(
        answer, row=jacobi.row, col=jacobi.col, spectrum=spectrum, reason=reason, method="jacobi"
    )


def _lost_trial(A: Matrix, ours: Array, jacobi: Array, diagonal: Array, run: Run) -> str:
    """The first solver that Jacobi serves far better, or "" if there is none."""
    b = A.multiply(A.random(np.random.default_rng(0)))
    solvers = {"BiCGStab": (sla.bicgstab, {"maxiter": _PRODUCTS // 2})}
    solvers["GMRES"] = sla.gmres, {"restart": _RESTART, "maxiter": _PRODUCTS // _RESTART}
    if A.dtype.kind != "c" and is_hermitian(A, diagonal):
        solvers["MINRES"] = sla.minres, {"maxiter": _PRODUCTS}
    for name, (solve, limits) in solvers.items():
        theirs = _trial(A, b, jacobi, solve, limits)
        if theirs.products_per_digit < inf and (
            run.out_of_time() or _trial(A, b, ours, solve, limits).loses_to(theirs)
        ):
            return name
    return ""


def _trial(A: Matrix, b: Array, M: Array, solve: Any, limits: dict[str, Any]) -> _Trial:
    products = 0
    # The solvers square their vectors, so both A M and b are brought near to one.
    b = b / (norms(b[:, None])[0] or 1)
    M = M / np.abs(M).max()
    M = M / (norms(A.multiply(M * b)[:, None])[0] or 1)

    def multiply(x: Array) -> Array:
        nonlocal products
        products += 1
        return A.multiply(x.reshape(-1))

    system, preconditioner = (
        sla.LinearOperator(A.shape, product, dtype=A.dtype)
        for product in (multiply, lambda x: M * x.reshape(-1))
    )
    cycles: list[float] = []

    def residual_of(x: Array) -> float:
        return float(norms((b - A.multiply(x))[:, None])[0])

    if solve is sla.gmres:
        limits = limits | {
            "callback_type": "x",
            "callback": lambda x: cycles.append(residual_of(x)),
        }
    try:
        residual = residual_of(solve(system, b, M=preconditioner, rtol=_TOLERANCE, **limits)[0])
    except (ValueError, np.linalg.LinAlgError):  # The iteration broke down.
        return _Trial(inf)
    halfway = cycles[len(cycles) // 2 - 1] if len(cycles) > 1 else inf
    return _Trial(
        products / -log10(max(residual, _TOLERANCE)) if residual < 0.3 else inf,
        stalled=residual > max(_STALLED * halfway, _TOLERANCE),
    )
