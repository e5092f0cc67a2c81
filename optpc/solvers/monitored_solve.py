"""One solve with SciPy under a given scaling, with its residuals in the user's units.

`optpc compare` counts these iterations, and `optpc.plot` draws these residuals. They run SciPy's
solvers and not ours, because they predict what a user of SciPy will see.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias, cast

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sla

from optpc.blocks import BlockDiagonal
from optpc.certificate import Side
from optpc.linalg.arrays import Array, DenseOrSparse, adjoint, norms
from optpc.linalg.threads import single_blas_thread
from optpc.matrices import StoredMatrix, from_entries
from optpc.reductions.shift import shifted
from optpc.scaling import BlockScaling, Scaling
from optpc.spelling import option

SOLVERS = {
    "cg": "CG",
    "cgnr": "CG on the normal equations",
    "minres": "MINRES",
    "bicgstab": "BiCGStab",
}
TOLERANCE = 1e-6
# SciPy's own test is on the scaled residual, so it gets a tolerance that it cannot meet.
_UNREACHABLE_RTOL = 1e-25

Scales: TypeAlias = "tuple[Array, Array] | BlockScaling"
"""The scales of the rows and of the columns, or a scaling with blocks."""


def scales_of(scaling: Scaling) -> Scales:
    return scaling if isinstance(scaling, BlockScaling) else (scaling.row, scaling.col)


def baseline_name(side: Side) -> str:
    return {"symmetric": "Jacobi", "left": "unit rows"}.get(side, "unit columns")


@dataclass(frozen=True)
class ConvergenceHistory:
    """The relative residuals from the start on, and the solver's own time for an iteration."""

    residuals: list[float]
    converged: bool
    seconds_per_iteration: float

    @property
    def iterations(self) -> int:
        return len(self.residuals) - 1


class _FinishedError(Exception):
    """SciPy's solvers have no other way to be stopped from a callback."""


class MonitoredSolve:
    """The system that a scaling is for, with its shift, and the solver that suits it."""

    def __init__(self, A: DenseOrSparse, scaling: Scaling, solver: str = "auto") -> None:
        self.side, self._rows = scaling.side, A.shape[0]
        given = from_entries(A)
        if self.side == "left" and scaling.shift:
            raised = shifted(given.adjoint, scaling.shift, gram=True).adjoint
        else:
            raised = shifted(given, scaling.shift, gram=self.side != "symmetric")
        self.matrix, (m, n) = cast(StoredMatrix, raised).entries, raised.shape
        self.has_full_row_rank = scaling.rank == m
        self.least_squares = self.side == "right" and not self.has_full_row_rank
        hermitian = self.side == "symmetric" or (
            self.side == "both"
            and np.array_equal(scaling.row, scaling.col)
            and abs(A - adjoint(A)).max() <= 1e-10 * abs(A).max()
        )
        applies = {
            "cg": self.side == "symmetric",
            "minres": hermitian,
            "cgnr": True,
            "bicgstab": m == n and not self.least_squares,
        }
        fitting = [name for name, fits in applies.items() if fits]
        if solver not in ("auto", *fitting):
            raise ValueError(
                f"{SOLVERS[solver]} does not apply to this matrix under "
                f"{option('side', self.side)}. Use {' or '.join(fitting)}."
            )
        self.solver = fitting[0] if solver == "auto" else solver

    def limit(self, entries: float) -> int:
        """The iteration limit: 20 for each unknown, unless those would read over `entries`."""
        m, n = self.matrix.shape
        each = (self.matrix.size + 5 * (m + n)) * (2 if self.solver in ("cgnr", "bicgstab") else 1)
        return int(max(min(20 * min(m, n), 20_000, entries / each), 1000))

    def baseline(self) -> tuple[Array, Array]:
        """Jacobi, unit rows or unit columns."""
        A, (m, n) = from_entries(self.matrix), self.matrix.shape
        if self.side == "symmetric":
            scales = _reciprocal(np.sqrt(np.abs(A.diagonal())))
            return scales, scales
        if self.side == "left":
            return _reciprocal(A.adjoint.column_norms()), np.ones(n)
        return np.ones(m), _reciprocal(A.column_norms())

    def unscaled(self) -> Scales:
        return np.ones(self.matrix.shape[0]), np.ones(self.matrix.shape[1])

    def usable(self, scales: tuple[Array, Array]) -> tuple[Array, Array]:
        """The scales as the solver takes them: as long as the shifted matrix, equal for MINRES."""
        row, col = map(np.resize, scales, self.matrix.shape)
        if self.solver == "minres" and not np.array_equal(row, col):
            row = col = np.sqrt(row) * np.sqrt(col)
        return row, col

    def random_rhs(self, count: int) -> Array:
        """Gaussian columns, or columns from the range of A if others may have no solution."""
        rng, (m, n) = np.random.default_rng(0), self.matrix.shape
        if self.least_squares or self.has_full_row_rank:
            return rng.standard_normal((count, self._rows)).T
        images = self.matrix @ (self.baseline()[1] * rng.standard_normal((count, n))).T
        return cast(Array, images[:m])

    def scaled(self, scales: tuple[Array, Array]) -> tuple[DenseOrSparse, Array, Array]:
        """The scaled matrix, and its scales. Its largest entry is 1, so no product overflows."""
        row, col = scales
        matrix = from_entries(self.matrix).scaled(row, col).entries
        peak = abs(matrix).max()
        return matrix / peak, row, col / peak

    def scaled_matrix(self, scales: Scales) -> DenseOrSparse:
        """The scaled matrix under any scaling, with a largest entry of 1."""
        if not isinstance(scales, BlockScaling):
            return self.scaled(self.usable(scales))[0]
        matrix = self.matrix if self.side == "right" else scales.left @ self.matrix
        matrix = matrix if self.side == "left" else matrix @ scales.right
        return matrix / abs(matrix).max()

    def _beyond_baseline(self, scaling: BlockScaling) -> BlockDiagonal:
        """The factor that is left for the solver to apply once A has the baseline's scales."""
        groups, units = scaling.factor.groups, self.baseline()[self.side != "left"]
        rows = np.repeat(units[groups.order], np.repeat(groups.sizes, groups.sizes))
        return BlockDiagonal(groups, scaling.block_values / rows, triangular=True)

    def run(
        self,
        scales: Scales,
        b: Array,
        tolerance: float,
        limit: int,
        *,
        signed: bool = False,
        M: Any = None,
    ) -> ConvergenceHistory:
        """Iterate from zero until the recomputed residual is `tolerance` times the first.

        If `signed`, BiCGStab gets a positive diagonal, as from Jacobi. M approximates the inverse
        of the scaled matrix, or for the normal equations that of its smaller Gram matrix.
        """
        W = None
        if isinstance(scales, BlockScaling):
            # Blocks would fill the matrix in, so the solver applies them, as it would for a user.
            W, scales = self._beyond_baseline(scales), self.baseline()
        B, row, col = self.scaled(self.usable(scales))
        Bh = from_entries(B).adjoint.entries if self.solver == "cgnr" else None
        rhs = row * np.pad(b, (0, len(row) - len(b)))
        rhs = (rhs / (np.abs(rhs).max() or 1)).astype(np.result_type(B.dtype, rhs.dtype))
        if signed and self.solver == "bicgstab":
            phases = np.where(
                B.diagonal() == 0, 1, B.diagonal().conj() * _reciprocal(abs(B.diagonal()))
            )
            B, rhs = sp.diags_array(phases) @ B, phases * rhs
        if self.least_squares:
            # As in Solver, the plain norm alone would overlook the unknowns of short columns.
            lengths = from_entries(B).column_norms()
            weights = np.column_stack([col.min() / col, _reciprocal(lengths)])
        else:
            weights = (row.min() / row)[:, None]

        def sizes(residual: Array) -> Array:
            defect = Bh @ residual if self.least_squares else residual
            return norms(weights * defect[:, None])

        first, residuals, watching = sizes(rhs), [1.0], 0.0
        if not first.all():
            return ConvergenceHistory([0.0], True, 0.0)

        def watch(y: Array) -> None:
            nonlocal watching
            began = time.perf_counter()
            residuals.append(float((sizes(rhs - B @ y.view(rhs.dtype)) / first).max()))
            watching += time.perf_counter() - began
            if not tolerance < residuals[-1] < np.inf:
                raise _FinishedError

        operator, target, M = self._system_for_scipy(B, Bh, rhs, W, M)
        iterate = partial(getattr(sla, self.solver.removesuffix("nr")), M=M)
        with single_blas_thread(), np.errstate(all="ignore"), suppress(_FinishedError):
            began = time.perf_counter()
            y, _ = iterate(operator, target, rtol=_UNREACHABLE_RTOL, maxiter=limit, callback=watch)
            if len(residuals) <= limit:
                # The solver ended by itself, perhaps in a step that it did not report.
                watch(y)
        seconds = (time.perf_counter() - began - watching) / max(len(residuals) - 1, 1)
        return ConvergenceHistory(residuals, residuals[-1] <= tolerance, seconds)

    def _system_for_scipy(
        self, B: DenseOrSparse, Bh: DenseOrSparse, rhs: Array, W: BlockDiagonal | None, M: Any
    ) -> tuple[Any, Array, Any]:
        """The operator, the right-hand side, and the preconditioner from blocks W or from M."""
        n = B.shape[1]

        def square(product: Callable[[Array], Array]) -> Any:
            if self.solver == "minres" and rhs.dtype.kind == "c":
                # SciPy's MINRES takes only real numbers. The real form gives the same steps.
                return sla.LinearOperator(
                    (2 * n, 2 * n), lambda y: product(y.view(complex)).view(float), dtype=float
                )
            return sla.LinearOperator((n, n), product, dtype=rhs.dtype)

        weigh_rows, precondition = None, None
        if M is not None and self.solver == "cgnr" and M.shape[0] != n:
            weigh_rows = M.matvec
        elif M is not None:
            precondition = M.matvec
        elif W is not None and self.solver == "cgnr":
            weigh_rows = W.apply_gram if self.side != "right" else None
            precondition = W.apply_gram if self.side != "left" else None
        elif W is not None:
            precondition = {"left": W.apply_adjoint, "right": W.apply}.get(self.side, W.apply_gram)
        if M is None or precondition is None or self.solver == "minres":
            M = precondition and square(precondition)
        if weigh_rows is not None:
            return square(lambda y: Bh @ weigh_rows(B @ y)), Bh @ weigh_rows(rhs), M
        if self.solver == "cgnr":
            return square(lambda y: Bh @ (B @ y)), Bh @ rhs, M
        if self.solver == "minres" and rhs.dtype.kind == "c":
            return square(B.__matmul__), rhs.view(float), M
        return B, rhs, M


def _reciprocal(sizes: Array) -> Array:
    return 1 / np.where(sizes > 0, sizes, 1)
