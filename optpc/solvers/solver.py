"""`Solver`: set up once, then solve for as many right-hand sides as come."""

from __future__ import annotations

import threading
import time
from contextlib import nullcontext, suppress
from math import inf, prod
from numbers import Integral
from typing import Any

import numpy as np

from optpc.errors import NotPositiveDefiniteError, WrongSideError, held_warnings, warn
from optpc.linalg.arrays import Array, densified, norms
from optpc.linalg.threads import single_blas_thread
from optpc.matrices import StoredMatrix, as_matrix
from optpc.matrices.checks import as_columns
from optpc.matrices.dense import DenseMatrix
from optpc.options import require_choice, require_number
from optpc.scaling import Scaling
from optpc.solvers import arguments, fallbacks, pickles
from optpc.solvers.general import General, GeneralStrategy
from optpc.solvers.posing import pose
from optpc.solvers.refinement import AnyStrategy, Outcome, refine
from optpc.solvers.solution import Solution
from optpc.solvers.strategy import METHODS, Strategy
from optpc.solvers.systems import Definite, Problem, ShortestLeastSquares, System
from optpc.spelling import option

pickles.provide_retired_classes()

_COLUMNS_THAT_REPAY_PROBING = 4
# Only products with a dense A this large gain more from threads than the thin blocks lose.
_ENTRIES_FOR_BLAS_THREADS = 4_000_000
_LONGEST_UNTHREADED_VECTOR = 10_000


class Solver:
    """An iterative solver for one matrix and many right-hand sides, at once or one by one.

    The shape of A chooses the problem:

    ======================  ==============================================================
    square                  A x = b
    tall, or ``damp > 0``   minimise ``norm(A x - b)**2 + damp**2 * norm(x)**2``
    wide                    the shortest x with A x = b
    ======================  ==============================================================

    It starts as CG with Jacobi, and buys set-up when the work can repay it: blocks of coupled
    unknowns, block CG for many columns, and low eigenvectors from its own solves, which shorten
    the later ones. A square A that is not definite gets MINRES, BiCGStab or GMRES.

    Parameters
    ----------
    A : array, sparse matrix or LinearOperator
        Real or complex. It may be shared or copied, so make a new solver after changing it.
    scaling : Scaling, "auto", "jacobi" or "optimal"
        A finished scaling, or which to use. "auto" is "optimal" if `options` has any keyword.
        Otherwise it is Jacobi, until blocks would pay, or Chebyshev would repay the optimum.
    least_squares : bool, optional
        True asks for the least residual where a square or wide A x = b may have no solution.
    damp : float
        The weight of ``norm(x)`` in a least-squares problem.
    diagonal : array, optional
        For a LinearOperator: the diagonal of A, of Aᴴ A for least squares, or of A Aᴴ for the
        shortest solution. Without it the diagonal is found from products, once there
        have been four right-hand sides.
    **options
        The keywords of `optimal_scaling`, such as ``objective`` or ``cache``. Here `rtol`,
        `maxiter` and `method` are the optimiser's: those of a solve go to `solve`.

    See Also
    --------
    OptimalPreconditioner : The scaling alone, for SciPy's own solvers.
    lsqr, lsmr : Least squares for one right-hand side, without squaring the condition number.

    Examples
    --------
    >>> import optpc
    >>> solver = optpc.Solver([[4.0, 1.0], [1.0, 3.0]])
    >>> solver.solve([6.0, 7.0]).x.round(6)
    array([1., 2.])
    """

    def __init__(
        self,
        A: Any,
        scaling: Scaling | str = "auto",
        *,
        least_squares: bool | None = None,
        damp: float = 0.0,
        diagonal: Any = None,
        **options: Any,
    ) -> None:
        require_number("damp", damp, "a number from 0 to 1e150", lambda x: 0 <= x <= 1e150)
        if not (least_squares is None or isinstance(least_squares, bool | np.bool_)):
            raise TypeError(f"least_squares={least_squares!r} is not a flag. Pass True or False.")
        arguments.check_options(scaling, options)
        side = scaling.side if isinstance(scaling, Scaling) else options.pop("side", None)
        if least_squares is None and side == "right":
            least_squares = True
        self._pose(A, least_squares, float(damp), diagonal, is_automatic=scaling == "auto")
        system = self._system
        if side not in (None, system.side) and not isinstance(system, Definite | General):
            raise ValueError(
                f"this is a {system.name} problem, which needs a scaling with "
                f"{option('side', system.side)}, not {side!r}. Use that side, or leave the scaling "
                "out."
            )
        if isinstance(scaling, Scaling):
            self._adopt(arguments.fitting(scaling, system.A))
        elif scaling == "optimal" or options or side not in (None, system.side):
            self._optimize(side, options if diagonal is None else {**options, "diagonal": diagonal})
        elif scaling == "jacobi":
            self._find_diagonal()

    def _pose(
        self, A: Any, least_squares: bool | None, damp: float, diagonal: Any, *, is_automatic: bool
    ) -> None:
        matrix = as_matrix(A).checked()
        self._given = matrix.given if isinstance(matrix, StoredMatrix) else A
        self._least_squares, self._is_automatic = least_squares, is_automatic
        self._may_optimize = is_automatic and matrix.has_entries
        self._columns_seen = 0
        self._lock = threading.Lock()
        self._strategy = self._strategy_for(pose(matrix, least_squares, damp, diagonal), None)

    @property
    def _system(self) -> Problem:
        return self._strategy.system

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of A."""
        return self._system.A.shape

    @property
    def scaling(self) -> Scaling | None:
        """The scaling in use, or None while that is Jacobi or block Jacobi."""
        return self._strategy.scaling

    def _strategy_for(self, system: Problem, scaling: Scaling | None) -> AnyStrategy:
        if isinstance(system, Definite) and scaling is not None and scaling.side != "symmetric":
            system = General(system.A, system.diagonal)
        if isinstance(system, General):
            return GeneralStrategy(system, scaling, takes_blocks=self._is_automatic)
        assert isinstance(system, System)
        scaling = None if isinstance(system, ShortestLeastSquares) else scaling
        return Strategy(system, scaling, takes_blocks=self._is_automatic)

    def _find_diagonal(self) -> None:
        system = self._system
        if isinstance(system, System) and system.diagonal is None:
            try:
                system.find_diagonal()
            except NotPositiveDefiniteError:
                system = General(system.A, None)
            self._strategy = self._strategy_for(system, None)

    def _optimize(self, side: str | None, options: dict[str, Any]) -> None:
        # Importing the optimiser takes longer than many a solve that does without it.
        from optpc.optimize import scale_by_keywords

        system, scaling = self._system, None
        if system.damp:
            options = {**options, "shift": system.damp**2}
        if side is None and isinstance(system, Definite):
            with suppress(WrongSideError):
                scaling = scale_by_keywords(system.A, "symmetric", options, "solving")
        side = side or ("auto" if isinstance(system, Definite | General) else system.side)
        self._adopt(scaling or scale_by_keywords(system.A, side, options, "solving"))

    def _adopt(self, scaling: Scaling) -> None:
        self._may_optimize = False
        self._strategy = self._strategy_for(self._system, scaling)
        # The iteration cannot tell: its residuals never leave the range of the matrix.
        needed = self._system.rank_needed
        if scaling.rank is not None and scaling.rank < needed and not scaling.sampled:
            warn(
                f"A has rank {scaling.rank}, with {needed} nonzero columns, so there are many "
                f"solutions, and x need not be the shortest. A small {option('damp')} comes close "
                "to that one."
            )

    def _try_optimum(self) -> None:
        """Nobody asked for it, so a loose gap is no news, and after a failure Jacobi stays."""
        self._may_optimize = False
        with held_warnings(), suppress(ValueError):
            self._optimize(None, {"rtol": 0.05})

    def solve(
        self,
        B: Any,
        x0: Any = None,
        *,
        rtol: float = 1e-8,
        atol: float = 0.0,
        maxiter: int | None = None,
        method: str = "auto",
    ) -> Solution:
        """Solve for a vector b, or for each column of B.

        A column has converged once ``norm(b - A @ x) <= max(rtol * norm(b), atol)``, with the
        residual recomputed from A. With the rows divided by their size, as a penalty needs, it
        must be within 100 times that. For least squares the rule holds of the normal
        equations, ``norm(Aᴴ (b - A x) - damp**2 x) <= max(rtol * norm(Aᴴ b), atol)``, both as
        they stand and with the columns of A scaled to unit length.

        If A has dependent columns and there is no `damp`, x need not be the shortest solution.

        Parameters
        ----------
        B : array or sparse matrix
            Of the shape (m,) or (m, k). It is worked through a few columns at a time.
        x0 : array, optional
            A first guess: one for all columns, or one for each. For a wide A without `damp`
            the result is then the solution that is nearest to it.
        rtol, atol : float
            The tolerances.
        maxiter : int, optional
            The most iterations for a column. The default is 20 for each unknown, and at least
            10,000. It is six times that for a square A that is not definite.
        method : {"auto", "cg", "block-cg", "chebyshev"}
            "auto" takes CG for one or two columns, Chebyshev for a block if the condition
            number is small, and block CG otherwise. If a square A is not definite, the other
            three work on its normal equations.

        Returns
        -------
        Solution
            `x`, and for each column its `residual`, `relative_residual`, `iterations` and
            whether it `converged`. If any has not, a `ScalingWarning` says why.
        """
        began = time.perf_counter()
        for name, value in (("rtol", rtol), ("atol", atol)):
            require_number(name, value, "a number that is 0 or more", lambda x: 0 <= x < inf)
        require_choice("method", method, METHODS)
        if maxiter is not None:
            whole = "a whole number"
            require_number(
                "maxiter", maxiter, whole, lambda x: isinstance(x, Integral) and int(x) >= 0
            )
        m, n = self.shape
        rhs, is_vector = as_columns(B, m, "b")
        start = None if x0 is None else arguments.as_start(x0, n, rhs.shape[1])
        with self._lock, single_blas_thread() if self._limits_blas(rhs.shape[1]) else nullcontext():
            outcome, used = self._work_through(
                rhs, start, rtol=rtol, atol=atol, maxiter=maxiter, method=method
            )
        status = _status(outcome, self._system, rtol, _limit(self._system, maxiter))
        if not outcome.converged.all():
            warn(status)
        fields = {k: v[..., 0][()] if is_vector else v for k, v in outcome._asdict().items()}
        seconds = time.perf_counter() - began
        return Solution(**fields, status=status, method="+".join(used) or "none", seconds=seconds)

    def _limits_blas(self, columns: int) -> bool:
        if isinstance(self._system.A, DenseMatrix):
            return prod(self.shape) < _ENTRIES_FOR_BLAS_THREADS
        # The first single solve is plain CG, so BLAS sees nothing but vectors.
        return self._columns_seen + columns > 1 or max(self.shape) > _LONGEST_UNTHREADED_VECTOR

    def _work_through(self, rhs: Any, start: Any, **settings: Any) -> tuple[Outcome, list[str]]:
        count = rhs.shape[1]
        dtype = np.result_type(self._system.A.dtype, rhs.dtype, float if start is None else start)
        dtype = np.dtype(complex if dtype.kind == "c" else float)
        outcome = Outcome(
            np.empty((self.shape[1], count), dtype),
            *(np.empty(count, kind) for kind in (float, float, int, bool)),
        )
        self._columns_seen += count
        if not self.scaling and self._columns_seen >= _COLUMNS_THAT_REPAY_PROBING:
            self._find_diagonal()
        used: dict[str, None] = {}
        first, parts = 0, 1 + (dtype != self._system.A.dtype)
        while first < count:
            try:
                strategy = self._strategy
                if (
                    self._may_optimize
                    and isinstance(strategy, Strategy)
                    and strategy.optimum_pays()
                ):
                    self._try_optimum()
                last = first + max(self._strategy.take(parts * (count - first)) // parts, 1)
                self._strategy.used = tried = dict(used)
                block = _block(rhs, first, last, dtype)
                guess = None if start is None else _block(start, first, last, dtype)
                result = self._solve_block(block, guess, settings)
            except NotPositiveDefiniteError:
                system = fallbacks.after_breakdown(self._system)
                self._strategy = self._strategy_for(system, self.scaling)
                continue
            for whole, part in zip(outcome, result, strict=True):
                whole[..., first:last] = part
            first, used = last, tried
        return outcome, list(used)

    def _solve_block(self, block: Array, guess: Array | None, settings: dict[str, Any]) -> Outcome:
        """Refine, and give the columns that stall to another problem, if one may do better."""
        outcome = self._refine(self._strategy, block, guess, settings)
        if outcome.converged.all():
            return outcome
        failed = np.flatnonzero(~outcome.converged)
        left = settings["maxiter"]
        left = None if left is None else left - outcome.iterations[failed].max()
        if left == 0 or (system := fallbacks.after_stall(self._system)) is None:
            return outcome
        strategy = self._strategy_for(system, self.scaling)
        strategy.used = self._strategy.used
        strategy.take(len(failed))
        guess = None if guess is None else guess[:, failed]
        second = self._refine(strategy, block[:, failed], guess, {**settings, "maxiter": left})
        second = second._replace(iterations=second.iterations + outcome.iterations[failed])
        better = second.converged | (second.residual < outcome.residual[failed])
        for whole, part in zip(outcome, second, strict=True):
            whole[..., failed[better]] = part[..., better]
        if second.converged.all():
            self._strategy = strategy
        return outcome

    def _refine(
        self, strategy: AnyStrategy, block: Array, guess: Array | None, settings: dict[str, Any]
    ) -> Outcome:
        maxiter = _limit(strategy.system, settings["maxiter"])
        outcome = refine(strategy, block, guess, **{**settings, "maxiter": maxiter})
        if self._least_squares or not isinstance(strategy.system, ShortestLeastSquares):
            return outcome
        # The least residual is the best that can be returned, but A x = b is what was asked.
        sizes = norms(block)
        wanted = np.maximum(settings["rtol"] * sizes, settings["atol"])
        return outcome._replace(
            relative_residual=outcome.residual / np.where(sizes > 0, sizes, 1),
            converged=outcome.converged & (outcome.residual <= wanted),
        )

    def __getstate__(self) -> dict[str, Any]:
        # Only arrays, numbers and the user's own objects, so that a later release can read them.
        system = self._system
        is_stored = system.A.has_entries or isinstance(system, ShortestLeastSquares)
        with self._lock:
            return {
                "A": self._given,
                "least_squares": self._least_squares,
                "damp": system.damp,
                "diagonal": None if is_stored else system.diagonal,
                "scaling": self.scaling,
                "is_automatic": self._is_automatic,
                "columns_seen": self._columns_seen,
                "modes": self._strategy.low_vectors,
            }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_system" in state:
            state = pickles.from_first_release(state)
        problem = (state[name] for name in ("A", "least_squares", "damp", "diagonal"))
        self._pose(*problem, is_automatic=state["is_automatic"])
        self._columns_seen = state["columns_seen"]
        if state["scaling"] is not None:
            with held_warnings():
                self._adopt(state["scaling"])
        strategy, modes = self._strategy, state["modes"]
        if (
            isinstance(strategy, Strategy)
            and modes is not None
            and len(modes) == len(strategy.scale)
        ):
            with suppress(NotPositiveDefiniteError):
                strategy.deflate_too(modes, share=1)

    def __repr__(self) -> str:
        m, n = self.shape
        scaling, blocks = "Jacobi", self._strategy.blocks
        if self.scaling:
            scaling = f"cond {self.scaling.cond:.5g}"
        elif blocks:
            scaling = f"blocks of {blocks.factor.groups.largest}"
        return (
            f"Solver for a {m} x {n} matrix, {self._system.name}\n"
            f"  {'scaling':24}{scaling:>14}\n  {'modes deflated':24}{self._strategy.modes:>14}"
        )


def _limit(system: Problem, maxiter: int | None) -> int:
    unknowns = system.A.shape[system.side != "left"]
    return system.patience * max(10_000, 20 * unknowns) if maxiter is None else int(maxiter)


def _block(columns: Any, first: int, last: int, dtype: Any) -> Array:
    part = columns[:, first:last]
    return np.ascontiguousarray(densified(part), dtype)


def _status(outcome: Outcome, system: Problem, rtol: float, maxiter: int) -> str:
    failed = ~outcome.converged
    if not failed.any():
        return "converged: every residual, recomputed from A, meets the tolerance"
    worst = int(np.where(failed, outcome.relative_residual, -1).argmax())
    relative, fit = outcome.relative_residual[worst], option("least_squares", True)
    m, n = system.A.shape
    if m < n and not system.damp:
        doubt = f"the rows of A may be dependent, with b outside its range: try {option('damp')}"
        doubt += f" or {fit}"
    elif system.side == "right":
        doubt = (
            f"the normal equations may be too ill-conditioned: try {option('damp')}, or optpc.lsqr"
        )
    else:
        doubt = f"A may be singular, with b outside its range: try {fit}"
    if system.may_lack_rank:
        doubt += ". Its rank is judged at its own precision, so if it is exact, pass it in double"
    if outcome.iterations[worst] >= maxiter:
        cause = f"It reached {option('maxiter', maxiter)}. Raise that; if it does not help,"
    else:
        cause = (
            f"It stopped improving. Either rounding allows no less, so raise {option('rtol')}, or"
        )
    scaled = ", but more once A is scaled" * bool(relative <= rtol)
    return (
        f"not converged for {failed.sum()} of {len(failed)} right-hand sides: column {worst} has "
        f"a relative residual of {relative:.3g}{scaled}. {cause} {doubt}."
    )
