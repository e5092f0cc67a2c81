"""`Solver`: set up once, then solve for as many right-hand sides as come."""

from __future__ import annotations

import threading
import time
from contextlib import nullcontext, suppress
from math import inf, prod
from numbers import Integral
from typing import Any

import numpy as np

from optpc.errors import held_warnings, warn
from optpc.linalg.arrays import Array, densified
from optpc.linalg.threads import single_blas_thread
from optpc.matrices.checks import as_columns
from optpc.matrices.dense import DenseMatrix
from optpc.optimize import optimal_scaling
from optpc.options import require_choice, require_number
from optpc.scaling import Scaling
from optpc.solvers import arguments
from optpc.solvers.errors import our_remedy
from optpc.solvers.refinement import Outcome, refine
from optpc.solvers.solution import Solution
from optpc.solvers.strategy import METHODS, Strategy
from optpc.solvers.systems import System, pose

_PROBLEMS = {"symmetric": "positive definite", "right": "least squares", "left": "minimum norm"}
_COLUMNS_THAT_REPAY_PROBING = 4
# Only products with a dense A this large gain more from threads than the thin blocks lose.
_ENTRIES_FOR_BLAS_THREADS = 4_000_000
_LONGEST_UNTHREADED_VECTOR = 10_000


class Solver:
    """An iterative solver for one matrix and many right-hand sides, at once or one by one.

    The shape of A chooses the problem:

    ======================  ==============================================================
    square                  A x = b, for a Hermitian positive definite A
    tall, or ``damp > 0``   minimise ``norm(A x - b)**2 + damp**2 * norm(x)**2``
    wide                    the shortest x with A x = b
    ======================  ==============================================================

    It starts as CG with Jacobi, and buys set-up when the work can repay it: block CG for a
    block, and low eigenvectors from its own solves, which shorten the later ones.

    Parameters
    ----------
    A : array, sparse matrix or LinearOperator
        Real or complex. It may be shared or copied, so make a new solver after changing it.
    scaling : Scaling, "auto", "jacobi" or "optimal"
        A finished scaling, or which to use. "auto" is "optimal" if `options` has any keyword.
        Otherwise it is Jacobi, until Chebyshev has enough work to repay the optimum.
    least_squares : bool, optional
        True takes a square A as a least-squares problem: it then need not be Hermitian.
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
        self._system = system = pose(A, least_squares, float(damp), diagonal)
        if side not in (None, system.side):
            raise ValueError(
                f"this is a {_PROBLEMS[system.side]} problem, which needs a scaling with "
                f'side="{system.side}", not {side!r}. Use that side, or leave the scaling out.'
            )
        self._options = {**options, "side": system.side}
        if damp:
            self._options["shift"] = float(damp) ** 2
        if diagonal is not None:
            self._options["diagonal"] = diagonal
        self._may_optimize = scaling == "auto" and system.A.has_entries and not options
        self._columns_seen = 0
        self._lock = threading.Lock()
        if isinstance(scaling, Scaling):
            self._adopt(arguments.fitting(scaling, system))
        elif scaling == "optimal" or options:
            self._optimize()
        else:
            if scaling == "jacobi" and not system.knows_diagonal:
                system.find_diagonal()
            self._strategy = Strategy(system)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of A."""
        return self._system.A.shape

    @property
    def scaling(self) -> Scaling | None:
        """The scaling in use, or None while that is plain Jacobi."""
        return self._strategy.scaling

    def _optimize(self) -> None:
        with our_remedy() if self._system.side == "symmetric" else nullcontext():
            scaling = optimal_scaling(self._system.A, **self._options)
        self._adopt(scaling)

    def _adopt(self, scaling: Scaling) -> None:
        self._strategy = Strategy(self._system, scaling)
        # The iteration cannot tell: its residuals never leave the range of the matrix.
        needed = self._system.rank_needed
        if scaling.rank is not None and scaling.rank < needed and not scaling.sampled:
            warn(
                f"A has rank {scaling.rank}, with {needed} nonzero columns, so there are many "
                "solutions, and x need not be the shortest. A small damp= comes close to that one."
            )

    def _try_optimum(self) -> None:
        """Nobody asked for it, so a loose gap is no news, and after a failure Jacobi stays."""
        self._may_optimize = False
        self._options["rtol"] = 0.05
        with held_warnings(), suppress(ValueError):
            self._optimize()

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
        residual recomputed from A. For least squares the same rule holds of the normal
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
            10,000.
        method : {"auto", "cg", "block-cg", "chebyshev"}
            "auto" takes CG for one or two columns, Chebyshev for a block if the condition
            number is small, and block CG otherwise.

        Returns
        -------
        Solution
            `x`, and for each column its `residual`, `relative_residual`, `iterations` and
            whether it `converged`. If any has not, a `ScalingWarning` says why.

        Raises
        ------
        ValueError
            If the iteration shows that A is indefinite.
        """
        began = time.perf_counter()
        for name, value in (("rtol", rtol), ("atol", atol)):
            require_number(name, value, "a number that is 0 or more", lambda x: 0 <= x < inf)
        require_choice("method", method, METHODS)
        if maxiter is None:
            maxiter = max(10_000, 20 * len(self._system.jacobi))
        require_number(
            "maxiter", maxiter, "a whole number", lambda x: isinstance(x, Integral) and int(x) >= 0
        )
        m, n = self.shape
        rhs, is_vector = as_columns(B, m, "b")
        start = None if x0 is None else arguments.as_start(x0, n, rhs.shape[1])
        with self._lock, single_blas_thread() if self._limits_blas(rhs.shape[1]) else nullcontext():
            outcome, used = self._work_through(
                rhs, start, rtol=rtol, atol=atol, maxiter=int(maxiter), method=method
            )
        status = _status(outcome, self._system, maxiter)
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
        unscaled = not (self._system.knows_diagonal or self.scaling)
        if unscaled and self._columns_seen >= _COLUMNS_THAT_REPAY_PROBING:
            self._system.find_diagonal()
            self._strategy = Strategy(self._system)
        used: dict[str, None] = {}
        first = 0
        while first < count:
            if self._may_optimize and self._strategy.optimum_pays():
                self._try_optimum()
            strategy, parts = self._strategy, 1 + (dtype != self._system.A.dtype)
            last = first + strategy.take(parts * (count - first)) // parts
            strategy.used = used
            block = _block(rhs, first, last, dtype)
            guess = None if start is None else _block(start, first, last, dtype)
            for whole, part in zip(
                outcome, refine(strategy, block, guess, **settings), strict=True
            ):
                whole[..., first:last] = part
            first = last
        return outcome, list(used)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_lock"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def __repr__(self) -> str:
        m, n = self.shape
        scaling = f"cond {self.scaling.cond:.5g}" if self.scaling else "Jacobi"
        return (
            f"Solver for a {m} x {n} matrix, {_PROBLEMS[self._system.side]}\n"
            f"  {'scaling':24}{scaling:>14}\n  {'modes deflated':24}{self._strategy.modes:>14}"
        )


def _block(columns: Any, first: int, last: int, dtype: Any) -> Array:
    part = columns[:, first:last]
    return np.ascontiguousarray(densified(part), dtype)


def _status(outcome: Outcome, system: System, maxiter: int) -> str:
    failed = ~outcome.converged
    if not failed.any():
        return "converged: every residual, recomputed from A, meets the tolerance"
    worst = int(np.where(failed, outcome.relative_residual, -1).argmax())
    doubts = {
        "symmetric": "A may be singular, with b outside its range: try least_squares=True",
        "right": "the normal equations may be too ill-conditioned: try damp=, or optpc.lsqr",
        "left": "the rows of A may be dependent, with b outside its range: try damp=",
    }
    if outcome.iterations[worst] >= maxiter:
        cause = f"It reached maxiter={maxiter}. Raise that; if it does not help,"
    else:
        cause = "It stopped improving. Either rounding allows no less, so raise rtol=, or"
    return (
        f"not converged for {failed.sum()} of {len(failed)} right-hand sides: column {worst} has "
        f"a relative residual of {outcome.relative_residual[worst]:.3g}. {cause} "
        f"{doubts[system.side]}."
    )
