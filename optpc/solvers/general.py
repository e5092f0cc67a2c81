"""A square system that is not definite: each method takes the columns that the last one left.

A Hermitian matrix gets MINRES, and any other BiCGStab. Next comes CG on the normal equations,
which cannot break down, but squares the condition number. GMRES, whose steps are dear, is last.
"""

from __future__ import annotations

from functools import cached_property, partial
from math import inf
from typing import Any

import numpy as np

from optpc.linalg.arrays import EPSILON, Array, norms, scale_rows
from optpc.linalg.stopping import StoppingCriterion
from optpc.matrices import Matrix, StoredMatrix
from optpc.matrices.base import ProductMatrix
from optpc.scaling import BlockScaling, Scaling
from optpc.solvers.minres import minres
from optpc.solvers.strategy import Strategy
from optpc.solvers.systems import MinimumNorm, Problem
from optpc.solvers.units import in_scaled_units

_NORMAL, _TO_THE_NOISE = "normal equations", "minres to the noise"
_BALANCING_SWEEPS = 4
_LONGEST_RESTART, _RESTART_BYTES = 200, 256 << 20
# BiCGStab seldom converges after more products than this for each unknown, and a few.
_BICGSTAB_PRODUCTS, _SPARE_PRODUCTS = 4, 50
# Unless it is the last, a method gets half of the iterations that are left, or at least so many.
_FEWEST_PRODUCTS = 2500
_COLUMNS_AT_ONCE = 32


class General(Problem):
    """A x = b. ``diag(row) A diag(col)`` is balanced, and Hermitian if A is."""

    side, name = "both", "general"
    # A method that met its own tolerance gains far more, and one that did not has had its turn.
    progress = 0.01
    patience = 6

    def __init__(self, A: Matrix, diagonal: Array | None) -> None:
        from optpc.reductions.signs import is_hermitian, jacobi_scales

        super().__init__(A)
        self.diagonal = diagonal = A.signed_diagonal() if diagonal is None else diagonal
        self.is_hermitian = is_hermitian(A, diagonal)
        self.may_lack_rank = self.noise_floor is not None and self.noise_floor.is_rounded
        weights = _reciprocal(_row_sizes(A, diagonal))
        self.measure_rows(weights)
        scale = jacobi_scales(np.where(diagonal == 0, 1 / weights, diagonal))
        row, col = (scale, scale) if self.is_hermitian else (weights, np.ones(A.rows))
        for _ in range(_BALANCING_SWEEPS if A.has_entries else 0):
            by_row, by_column = A.scaled(row, col).peaks()
            row = row * _reciprocal(by_row) ** 0.5
            col = row if self.is_hermitian else col * _reciprocal(by_column) ** 0.5
        self.row, self.col = row, col


def _row_sizes(A: Matrix, diagonal: Array) -> Array:
    if A.has_entries:
        return A.peaks()[0]
    images = A.multiply(A.random(np.random.default_rng(0), 4))
    return np.asarray(np.maximum(np.abs(diagonal), norms(images.T) / 2))


def _reciprocal(sizes: Array) -> Array:
    """An empty row counts as one of the longest."""
    return 1 / np.where(sizes > 0, sizes, sizes.max() or 1.0)


class GeneralStrategy:
    """Offers the chain to `refine`, and moves the methods that fail behind one that succeeds."""

    modes, low_vectors, blocks = 0, None, None

    def __init__(self, system: General, scaling: Scaling | None, *, takes_blocks: bool) -> None:
        self.system, self.scaling, self._takes_blocks = system, scaling, takes_blocks
        self.used: dict[str, None] = {}
        self._row, self._col = system.row, system.col
        self._is_given = False
        if scaling is not None and scaling.blocks is None and scaling.side in ("both", "symmetric"):
            self._is_given = not system.is_hermitian or np.array_equal(scaling.row, scaling.col)
            if self._is_given:
                self._row, self._col = scaling.row, scaling.col
        self._scaled = system.A.scaled(self._row, self._col)
        self._chain = ["minres", _NORMAL] if system.is_hermitian else ["bicgstab", _NORMAL, "gmres"]
        self._failed: set[str] = set()
        self._has_run = False

    def take(self, columns: int) -> int:
        """The first column goes alone, so that the others need not try what fails."""
        return min(columns, _COLUMNS_AT_ONCE if self._has_run else 1)

    def methods(self, method: str) -> tuple[str, ...]:
        """CG and Chebyshev need a definite matrix, so the user's choice means the normal one."""
        if self.system.is_hermitian and self.system.may_lack_rank:
            return _TO_THE_NOISE, "minres"
        if method != "auto":
            return self._normal.methods(method)
        return tuple(name for name in self._chain if name != _NORMAL or self._has_adjoint)

    def correct(
        self, defect: Array, limits: Array, budget: int, method: str
    ) -> tuple[Array, Array]:
        self._has_run = True
        if method in self._chain[:-1]:
            budget = min(budget, max(budget // 2, _FEWEST_PRODUCTS))
        if method == "bicgstab":
            budget = min(budget, _BICGSTAB_PRODUCTS * len(defect) + _SPARE_PRODUCTS)
        if method not in ("bicgstab", "gmres", "minres", _TO_THE_NOISE):
            return self._by_normal_equations(defect, limits, budget, method)
        self.used[method.split()[0]] = None
        solve = partial(self._by_columns, budget=budget, method=method)
        change, steps = in_scaled_units(self.system, self._row, defect, limits, solve)
        return scale_rows(self._col, change), steps

    def _by_columns(
        self, rhs: Array, criterion: StoppingCriterion, budget: int, method: str
    ) -> tuple[Array, Array]:
        solution, counts = np.zeros_like(rhs), np.zeros(rhs.shape[1], int)
        for j in np.flatnonzero(rhs.any(axis=0)):
            column, own = np.ascontiguousarray(rhs[:, j]), criterion.of(np.s_[j : j + 1])
            if method.startswith("minres"):
                floor = self.system.noise_floor
                null = floor.level if floor and method == _TO_THE_NOISE else 4 * EPSILON
                solution[:, j], counts[j] = minres(self._scaled, column, own, budget, null)
                has_converged = counts[j] < budget
            else:
                rtol = min(max(0.5 / own.excess(column[:, None])[0], 1e-13), 1e-3)
                solution[:, j], counts[j], has_converged = self._by_scipy(
                    column, rtol, budget, method
                )
            self._note(method, has_converged=has_converged)
        return solution, counts

    def _note(self, method: str, *, has_converged: bool) -> None:
        if not has_converged:
            self._failed.add(method)
            return
        self._failed.discard(method)
        self._chain.sort(key=lambda name: name in self._failed)

    def _by_scipy(
        self, rhs: Array, rtol: float, budget: int, method: str
    ) -> tuple[Array, int, bool]:
        """Preconditioned from the right, so that SciPy's test is of the true residual."""
        import scipy.sparse.linalg as sla

        B, precondition, products = self._scaled, self._preconditioner, 0

        def multiply(y: Array) -> Array:
            nonlocal products
            products += 1
            if not np.isfinite(np.vdot(y, y)):
                raise FloatingPointError
            return B.multiply(precondition(y.reshape(-1)))

        operator = sla.LinearOperator(B.shape, multiply, dtype=B.dtype)
        # Each cycle of GMRES ends with one more product, for its residual.
        restart = max(min(B.rows, _LONGEST_RESTART, _RESTART_BYTES // rhs.nbytes, budget - 1), 1)
        limits = {
            "bicgstab": {"maxiter": max(budget // 2, 1)},
            "gmres": {"restart": restart, "maxiter": max(budget // (restart + 1), 1)},
        }
        try:
            with np.errstate(all="ignore"):
                y, failure = getattr(sla, method)(operator, rhs, rtol=rtol, **limits[method])
                solution = precondition(y)
        except FloatingPointError:
            return np.zeros_like(rhs), min(products, budget), False
        # On a singular matrix a failure can leave an x so large that its rounding spoils the rest.
        is_sound = norms(solution[:, None])[0] < (inf if not failure else rtol / EPSILON)
        solution = solution if is_sound else np.zeros_like(rhs)
        return solution, min(products, budget), is_sound and not failure

    @cached_property
    def _preconditioner(self) -> Any:
        from optpc.auto import AutoPreconditioner
        from optpc.reductions.signs import phases_of

        assert self.system.diagonal is not None
        diagonal = self._row * self.system.diagonal * self._col
        if self._is_given:
            return partial(np.multiply, phases_of(diagonal))
        labels = self.scaling.blocks if self.scaling else None
        if isinstance(self._scaled, StoredMatrix) and (self._takes_blocks or labels is not None):
            return AutoPreconditioner(self._scaled.entries, blocks=labels).matvec
        return partial(np.multiply, 1 / np.where(np.abs(diagonal) > EPSILON, diagonal, 1))

    @cached_property
    def _has_adjoint(self) -> bool:
        A = self.system.A
        try:
            if not (A.has_entries or self.system.is_hermitian):
                A.multiply_adjoint(np.ones(A.rows, A.dtype))
        except TypeError:
            return False
        return True

    @cached_property
    def _right(self) -> Any:
        """The scaling of the columns for the normal equations, as a vector or a sparse matrix."""
        scaling = self.scaling
        if scaling is None:
            return self._col
        if not isinstance(scaling, BlockScaling):
            return scaling.col
        return scaling.right if isinstance(self.system.A, StoredMatrix) else self._col

    @cached_property
    def _normal(self) -> Strategy:
        """For (A R) (A R)ᴴ z = b, whose residual is that of x = R (A R)ᴴ z."""
        A, R, scaling = self.system.A, self._right, self.scaling
        if isinstance(A, StoredMatrix) and R.ndim == 2:
            scaled: Matrix = A.with_entries(A.entries @ R)
        else:
            if self.system.is_hermitian and not A.has_entries:
                A = A.derived(ProductMatrix(A.shape, A.dtype, A.multiply, A.multiply))
            scaled = A.scaled(None, R)
        inner = MinimumNorm(scaled, None).trusting(may_lack_rank=False)
        inner.measures = self.system.measures
        if scaling is not None and scaling.side == "left":
            return Strategy(inner, scaling, takes_blocks=False)
        if scaling is not None and scaling.blocks is None:
            inner.jacobi = scaling.row
        elif not A.has_entries:
            inner.jacobi = self._row
        return Strategy(inner, None, takes_blocks=self._takes_blocks)

    def _by_normal_equations(
        self, defect: Array, limits: Array, budget: int, method: str
    ) -> tuple[Array, Array]:
        normal, R = self._normal, self._right
        normal.used = {}
        normal.take(defect.shape[1])
        chosen = "auto" if method == _NORMAL else method
        change, steps = normal.correct(defect, limits, budget, chosen)
        self.used.update(normal.used)
        self._note(_NORMAL, has_converged=steps.max() < budget)
        return R @ change if R.ndim == 2 else scale_rows(R, change), steps
