"""SciPy's `lsqr` and `lsmr` with ``M=``, held to the residual of the user's own system."""

from __future__ import annotations

from collections.abc import Callable
from math import inf
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse.linalg as sla

from optpc.errors import warn
from optpc.linalg.arrays import Array
from optpc.solvers import stopping_rules as codes
from optpc.solvers.scaled_system import Residual, ScaledSystem, norm
from optpc.solvers.stopping_rules import Rules, Tests, non_negative

# SciPy's default limits leave no room for the iterations that its tests would have skipped.
_LONGER, _SPARE_ITERATIONS = 5, 50
# What lies within this many noise floors may be noise.
_NEAR_THE_FLOOR = 100


def lsqr(
    A: Any,
    b: Any,
    damp: float = 0.0,
    atol: float | None = 1e-6,
    btol: float | None = 1e-6,
    conlim: float | None = 1e8,
    iter_lim: int | None = None,
    show: bool = False,
    calc_var: bool = False,
    x0: Any = None,
    *,
    M: Any = None,
) -> tuple[Array, int, int, float, float, float, float, float, float, Array]:
    """`scipy.sparse.linalg.lsqr` with a preconditioner.

    Solves ``min ‖A x - b‖² + damp² ‖x - x0‖²``. With Ā = [A; damp I] and r its residual, it
    stops once SciPy's test holds for the scaled system and, recomputed, for the user's own:
    ``‖r‖ <= btol ‖b‖ + atol ‖Ā‖ ‖x‖`` or ``‖Āᴴ r‖ <= atol ‖Ā‖ ‖r‖``, where ‖Ā‖ is the Frobenius
    norm. Where columns in very different units or a large offset would satisfy these too soon,
    it goes on to the least residual. If A lacks rank at the precision of its entries, it stops at
    their noise. If it stops for any other reason, it issues a `ScalingWarning`.

    Parameters
    ----------
    A : array, sparse matrix or LinearOperator
        m x n, real or complex.
    b : array
        Of length m.
    damp, atol, btol, x0
        As in SciPy.
    conlim : float
        Stop if the estimated condition number of the scaled system exceeds this.
    iter_lim : int, optional
        The most iterations. The default is 2 n, and more where it must go on as above.
    show : bool
        Print SciPy's log, which describes the scaled system.
    calc_var : bool
        Estimate the diagonal of inv(Āᴴ Ā), in the user's variables.
    M : AutoPreconditioner, LeastSquaresPreconditioner, Scaling or diagonal matrix, optional
        If n x n, it approximates inv(Āᴴ Ā), and its factor scales the columns. If A has many
        solutions, the one returned then has the least ``‖M^(-1/2) (x - x0)‖``. If m x m, for a
        wide A with no damping, it approximates inv(A Aᴴ), and its factor scales the rows.

    Returns
    -------
    x : ndarray
    istop : int
        As in SciPy: 0, 1, 2, 4 and 5 mean converged; 3 `conlim`; 6 rounding; 7 `iter_lim`.
    itn : int
        The iterations.
    r1norm, r2norm : float
        ``‖b - A x‖`` and ``‖r‖``, recomputed.
    anorm : float
        ‖Ā‖, estimated if A is an operator.
    acond : float
        SciPy's estimate of the condition number of the scaled system, as compared with `conlim`.
    arnorm, xnorm : float
        ``‖Āᴴ r‖`` and ``‖x‖``, recomputed.
    var : ndarray
        Zeros, unless `calc_var` is set.

    See Also
    --------
    lsmr : The same problem, by MINRES on the normal equations in place of CG.
    LeastSquaresPreconditioner : The optimal M.
    Solver : Least squares for many right-hand sides.

    References
    ----------
    C. C. Paige and M. A. Saunders, LSQR: An algorithm for sparse linear equations and sparse
    least squares, ACM Transactions on Mathematical Software 8, 1982.

    Examples
    --------
    >>> import optpc
    >>> A = [[1.0, 10.0]]
    >>> x = optpc.lsqr(A, [101.0], M=optpc.LeastSquaresPreconditioner(A))[0]
    >>> x.round(6)
    array([ 1., 10.])
    """
    system = ScaledSystem(A, b, non_negative("damp", damp, 0.0), x0, M)
    m, n = system.shape
    if calc_var and system.row is not None:
        raise ValueError(
            "calc_var needs inv(A^H A + damp^2 I), which a wide A with no damping does not "
            "have. Leave it out, or pass damp= to the solver and to LeastSquaresPreconditioner."
        )

    def iterate(B: Any, rhs: Array, atol: float, btol: float, conlim: float, limit: int) -> _Pass:
        out = sla.lsqr(B, rhs, 0.0, atol, btol, conlim, limit, show, calc_var)
        return _Pass._make(out[k] for k in (0, 1, 2, 4, 7, 5, 6, 9))

    rules = Rules.checked(atol, btol, conlim, "iter_lim", iter_lim, 2 * n)
    x, istop, itn, r, acond, var = _solve(system, iterate, rules, variances=calc_var)
    arnorm = norm(r.slope) * r.norm
    return x, istop, itn, norm(r.vector[:m]), r.norm, system.norm, acond, arnorm, norm(x), var


def lsmr(
    A: Any,
    b: Any,
    damp: float | None = 0.0,
    atol: float | None = 1e-6,
    btol: float | None = 1e-6,
    conlim: float | None = 1e8,
    maxiter: int | None = None,
    show: bool = False,
    x0: Any = None,
    *,
    M: Any = None,
) -> tuple[Array, int, int, float, float, float, float, float]:
    """`scipy.sparse.linalg.lsmr` with a preconditioner.

    The problem, the stopping rule and the warnings are those of `optpc.lsqr`.

    Parameters
    ----------
    A, b, damp, atol, btol, conlim, show, x0, M
        As in `optpc.lsqr`.
    maxiter : int, optional
        The most iterations. The default, often too few, is min(m, n) as in SciPy, or n if damped.

    Returns
    -------
    x, istop, itn, normr, normar, norma, conda, normx
        What `optpc.lsqr` calls x, istop, itn, r2norm, arnorm, anorm, acond and xnorm. As in
        SciPy, `normr` includes the damping term.

    See Also
    --------
    lsqr : The same problem, by CG on the normal equations in place of MINRES.
    LeastSquaresPreconditioner : The optimal M.

    References
    ----------
    D. C.-L. Fong and M. A. Saunders, LSMR: An iterative algorithm for sparse least-squares
    problems, SIAM Journal on Scientific Computing 33, 2011.

    Examples
    --------
    >>> import optpc
    >>> A = [[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]]
    >>> optpc.lsmr(A, [3.0, 3.0, 0.0], M=optpc.LeastSquaresPreconditioner(A))[0].round(6)
    array([1., 1.])
    """
    system = ScaledSystem(A, b, non_negative("damp", damp, 0.0), x0, M)

    def iterate(B: Any, rhs: Array, atol: float, btol: float, conlim: float, limit: int) -> _Pass:
        return _Pass._make([*sla.lsmr(B, rhs, 0.0, atol, btol, conlim, limit, show)[:7], None])

    # With scaled columns, a damped wide system has n distinct singular values, not m.
    default = system.shape[1] if system.damp else min(system.shape)
    rules = Rules.checked(atol, btol, conlim, "maxiter", maxiter, default)
    x, istop, itn, r, conda, _ = _solve(system, iterate, rules)
    return x, istop, itn, r.norm, norm(r.slope) * r.norm, system.norm, conda, norm(x)


class _Pass(NamedTuple):
    """What one call of SciPy's solver returns, all in terms of the scaled system."""

    step: Array
    istop: int
    iterations: int
    rnorm: float
    arnorm: float
    anorm: float
    acond: float
    var: Array | None

    def meets(self, atol: float, btol: float) -> bool:
        """SciPy's two tests, for a right-hand side with a norm of one."""
        solved = self.rnorm <= btol + atol * self.anorm * norm(self.step)
        return bool(solved or self.arnorm <= atol * self.anorm * self.rnorm)


def _solve(
    system: ScaledSystem, iterate: Callable[..., _Pass], rules: Rules, *, variances: bool = False
) -> tuple[Array, int, int, Residual, float, Array]:
    """Run SciPy's solver, and restart it with tighter tolerances until the user's tests hold."""
    x = system.x0.astype(system.dtype)
    r = first = system.residual(x)
    iterations, acond, var = 0, 0.0, np.zeros(len(x))
    if not (r.slope.any() and system.norm):
        return x, codes.EXACT, iterations, r, acond, var
    tests = Tests(system, rules, size := norm(system.b) or r.norm)
    asked = rules.atol, rules.btol * size / r.norm
    on_a, on_b = system.leniency(r, max(asked))
    needed = tests.first_tolerances(r)
    atol, btol = min(asked[0] / on_a, needed[0]), min(asked[1] / on_b, needed[1])
    longer = _LONGER * rules.limit + _SPARE_ITERATIONS if rules.limit_is_default else rules.limit
    limit = longer if needed[0] < asked[0] or needed[1] < asked[1] else rules.limit
    # The first pass ends at the noise of the data, and each later one must fit more than noise.
    noise = system.noise_floor
    above_noise = noise.level if noise else 0.0
    istop, least_misses, stalls = codes.LIMIT, (inf, inf), 0
    while iterations < limit:
        operator, to_step, to_variances = system.scaled_operator(variances=variances)
        rhs = system.weighted(r.vector / r.norm)
        weight, atol = norm(rhs), max(atol, above_noise)
        rhs = system.to_real(rhs / weight)
        done = iterate(operator, rhs, atol, btol, rules.conlim, limit - iterations)
        step = to_step(done.step) * weight * r.norm
        iterations, acond = iterations + done.iterations, max(acond, float(done.acond))
        if noise and system.can_lift_noise and noise.is_null(step, _NEAR_THE_FLOOR):
            system.drop_preconditioner()
            continue
        if noise and not above_noise and noise.is_null(step):
            if r.norm <= _NEAR_THE_FLOOR * noise.level * size:
                return x, codes.SOLVED_TO_ROUNDING, iterations, r, acond, var
            if tests.unit_slope(r) <= _NEAR_THE_FLOOR * noise.level * len(x) ** 0.5:
                return x, codes.LEAST_TO_ROUNDING, iterations, r, acond, var
            istop = codes.ROUNDING
            break
        x = x + step
        r = system.residual(x)
        if done.var is not None and done.var.any():
            # Each pass estimates the variances from below.
            var = np.maximum(var, to_variances(done.var))
        cut_short = done.istop in (codes.CONLIM, codes.ROUNDING, codes.LIMIT)
        test = tests(x, r, done.arnorm / done.rnorm if done.rnorm else 0.0)
        # A pass need not meet its own tolerances, which are tighter than the user's.
        restarted = least_misses[0] < inf
        if test.istop is not None and (restarted or not cut_short or done.meets(*asked)):
            return x, test.istop, iterations, r, acond, var
        if test.fooled:
            limit = longer
        if cut_short and not (done.istop == codes.LIMIT and iterations < limit):
            istop = done.istop
            break
        misses = test.residual_miss, test.slope_miss
        gains = misses[0] < least_misses[0] / 1.2 or misses[1] < least_misses[1] / 1.2
        stalls = 0 if gains else stalls + 1
        least_misses = min(least_misses[0], misses[0]), min(least_misses[1], misses[1])
        is_least = done.istop in (codes.EXACT, codes.LEAST, codes.LEAST_TO_ROUNDING)
        if system.row is not None and is_least:
            # A x = b has no solution, so the row scales moved the minimum. Go on without them.
            system.row, least_misses, stalls = None, (inf, inf), 0
            if r.norm > first.norm:
                x, r = system.x0.astype(system.dtype), first
            atol, btol = rules.atol, rules.btol * size / r.norm
            continue
        if stalls == 3:
            istop = codes.ROUNDING
            break
        margin = 0.5 * 0.1**stalls
        reached = done.arnorm / (done.anorm * done.rnorm) if done.anorm * done.rnorm else 0.0
        atol = margin * min(atol, reached / test.slope_miss)
        btol = margin / test.residual_miss
        # SciPy's other test may have ended the pass before the gradient came down to the noise.
        if is_least or stalls or r.norm <= _NEAR_THE_FLOOR * above_noise * size:
            above_noise = 0.0
    _warn_unconverged(istop, rules, iterations, r.norm / size, norm(r.slope) / system.norm)
    return x, istop, iterations, r, acond, var


def _warn_unconverged(
    istop: int, rules: Rules, iterations: int, residual: float, slope: float
) -> None:
    cause = {
        codes.CONLIM: (
            f"the condition number seems to exceed conlim={rules.conlim:g}. Raise it, or damp"
        ),
        codes.ROUNDING: "rounding errors allow no more progress. Raise atol and btol, or damp",
        codes.LIMIT: f"the iteration limit was reached. Raise {rules.limit_name}",
    }[istop]
    warn(
        f"not converged after {iterations} iterations, at |r| / |b| = {residual:.2g} and "
        f"|A^H r| / (|A| |r|) = {slope:.2g}: {cause}."
    )
