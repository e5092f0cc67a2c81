"""A user's least-squares problem, and the scaled form of it that SciPy's iterations are given."""

from __future__ import annotations

from collections.abc import Callable
from math import inf, log, sqrt
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.linalg as sl
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from optpc.auto import AutoPreconditioner, least_squares_factor
from optpc.blocks import BlockDiagonal
from optpc.errors import warn
from optpc.linalg.arrays import EPSILON, Array
from optpc.matrices import as_matrix, as_stored
from optpc.preconditioners import LeastSquaresPreconditioner
from optpc.scaling import BlockScaling, Scaling
from optpc.solvers.columns import Columns
from optpc.solvers.noise_floor import NoiseFloor

# A miss costs a restart, which is dearer than a few more steps, so forecasts lean to the strict.
_FORECAST_MARGIN, _MOST_FORECAST = 2.0, 1e3

Factor: TypeAlias = Array | BlockDiagonal
"""W with M = W Wᴴ: a positive vector that stands for a diagonal, or blocks."""


def norm(vector: Array) -> float:
    """The 2-norm, without overflow or underflow."""
    if 1e-280 < (square := np.vdot(vector, vector).real) < 1e280:
        return sqrt(square)
    return float(sl.norm(vector, check_finite=False)) if vector.size else 0.0


def _rms(vector: Array) -> float:
    return norm(vector) / sqrt(len(vector))


def _times(W: Factor, x: Array) -> Array:
    return W.apply(x) if isinstance(W, BlockDiagonal) else W * x


def _adjoint_times(W: Factor, x: Array) -> Array:
    return W.apply_adjoint(x) if isinstance(W, BlockDiagonal) else W * x


class Residual(NamedTuple):
    """The residual of ``[A; damp I] (x - x0) = [b - A x0; 0]``, and its image under the adjoint.

    The image is that of the residual with a norm of one, so that it stays in range.
    """

    vector: Array
    norm: float
    slope: Array


class ScaledOperator(NamedTuple):
    """What SciPy is given, and the maps from its solution and its variances to the user's."""

    operator: LinearOperator
    step: Callable[[Array], Array]
    variances: Callable[[Array], Array]


class _Variances:
    """LSQR's estimate of the diagonal of inv(Aᴴ A), in the user's variables.

    SciPy sums the squares of the scaled directions, from which those of a block's unknowns do not
    follow. The directions are rebuilt here from its products: each is the new vector, less the
    multiple of the last direction that makes their images orthogonal, with an image of norm one.
    """

    def __init__(self, n: int) -> None:
        self.total = np.zeros(n)
        self._last: tuple[Array, Array] | None = None

    def add(self, direction: Array, image: Array) -> None:
        if self._last is not None:
            overlap = image @ self._last[1]
            direction, image = direction - overlap * self._last[0], image - overlap * self._last[1]
        if size := norm(image):
            self._last = direction / size, image / size
            self.total += np.abs(self._last[0]) ** 2


class ScaledSystem:
    """``min ‖A x - b‖² + damp² ‖x - x0‖²``, with the scales that M stands for.

    The damping is written out as rows below A, so that it acts on the user's variables and not
    on the scaled ones. The scaled matrix is ``rowᴴ [A; damp I] col``, and at most one of the two
    factors differs from one.
    """

    def __init__(self, A: Any, b: Any, damp: float, x0: Any, M: Any) -> None:
        self.damp = damp
        matrix = as_matrix(A).checked()
        self._times, self._adjoint_times = matrix.multiply, matrix.multiply_adjoint
        self.shape = matrix.shape
        m, n = self.shape
        self.b = _as_vector("b", b, m, "rows")
        self.x0 = np.zeros(n) if x0 is None else _as_vector("x0", x0, n, "columns")
        M = LeastSquaresPreconditioner(M) if isinstance(M, Scaling) else M
        self._scaling = M.scaling if isinstance(M, LeastSquaresPreconditioner) else None
        self.row, self.col = _scales(M, self.shape, damp)
        factor = self.col if self.row is None else self.row
        self.dtype = np.result_type(matrix.dtype, self.b, self.x0, factor.dtype)
        columns = Columns(matrix)
        self.lengths = np.hypot(columns.lengths, damp) if damp else columns.lengths
        """Those of the columns of [A; damp I]."""
        self.norm = norm(self.lengths)
        self.offset_value = columns.offset_value
        scaling = self._scaling
        describes_all = scaling is not None and not (scaling.sampled or scaling.shift)
        has_full_rank = scaling is not None and describes_all and scaling.rank == min(m, n)
        self.noise_floor = None if has_full_rank else NoiseFloor.of(matrix, damp)

    @property
    def cond(self) -> float:
        """That of the scaled columns if M has measured it, and otherwise 1."""
        if self._scaling is None or self.row is not None:
            return 1.0
        return float(self._scaling.cond ** (0.5 if self._scaling.side == "symmetric" else 1))

    @property
    def unevenness(self) -> float:
        """By how much the short columns of the scaled matrix are slighted in its gradient."""
        if self.row is not None or isinstance(self.col, BlockDiagonal):
            return 1.0
        lengths = (self.lengths * self.col)[self.lengths > 0]
        with np.errstate(over="ignore", divide="ignore"):
            return _rms(_rms(lengths) / lengths)

    @property
    def can_lift_noise(self) -> bool:
        """Blocks can raise the singular values that rounding has left to the size of the rest."""
        return isinstance(self.row, BlockDiagonal) or isinstance(self.col, BlockDiagonal)

    def drop_preconditioner(self) -> None:
        """Go on with unit columns, or with no scales if the rows had them."""
        unit = 1 / np.where(self.lengths > 0, self.lengths, 1)
        self.row, self.col = None, unit if self.row is None else np.ones_like(unit)

    def leniency(self, r: Residual, tolerance: float) -> tuple[float, float]:
        """A forecast of how much laxer atol and btol are on the scaled system than on the user's.

        It takes the final residual to be spread evenly over the scaled coordinates. It only
        saves restarts: convergence is judged on the recomputed residual.
        """
        if isinstance(self.row, BlockDiagonal) or isinstance(self.col, BlockDiagonal):
            return 1.0, 1.0
        if self._scaling is None:
            return 1.0, 1.0
        m, n = self.shape
        cond = self._scaling.cond ** (0.5 if self._scaling.side == "symmetric" else 1)
        steps = min(cond / 2 * log(2 / min(max(tolerance, EPSILON), 1)), 2 * min(m, n))
        # A Scaling leaves a 2-norm of one, and each step adds about half to SciPy's ‖A‖².
        estimate = sqrt(steps / 2) / self.norm
        with np.errstate(over="ignore"):
            if self.row is not None:
                gain = _rms(1 / self.row)
                factors = [estimate * gain, norm(self.row * r.vector) / r.norm * gain]
            elif m == n and not self.damp:
                factors = [estimate / _rms(self.col), 0.0]
            else:
                factors = [estimate * _rms(1 / self.col), 0.0]
        on_a, on_b = (min(max(1.0, _FORECAST_MARGIN * f), _MOST_FORECAST) for f in factors)
        return on_a, on_b

    def _forward(self, x: Array) -> Array:
        image = self._times(x)
        return np.concatenate([image, self.damp * x]) if self.damp else image

    def _backward(self, y: Array) -> Array:
        m = self.shape[0]
        image = self._adjoint_times(y[:m])
        return image + self.damp * y[m:] if self.damp else image

    def residual(self, x: Array) -> Residual:
        vector = np.asarray(self.b - self._times(x), self.dtype)
        if self.damp:
            vector = np.concatenate([vector, self.damp * (self.x0 - x)])
        size = norm(vector)
        return Residual(vector, size, self._backward(vector / (size or 1.0)))

    def weighted(self, vector: Array) -> Array:
        """A residual in the units of the scaled rows."""
        return vector if self.row is None else _adjoint_times(self.row, vector)

    def scaled_operator(self, *, variances: bool = False) -> ScaledOperator:
        """``rowᴴ [A; damp I] col``, divided so that its norm is near one.

        SciPy's stopping tests hold absolute thresholds, which the norm keeps out of play. The
        operator is real, on interleaved real and imaginary parts if need be: the iterates are the
        same, and SciPy's variances, which square without conjugating, come out right.
        """
        m, n = self.shape
        if self.row is None and not isinstance(self.col, BlockDiagonal):
            gain = _rms(self.lengths * self.col) or 1.0
        else:
            probe = np.random.default_rng(0).standard_normal(n)
            gain = norm(self.weighted(self._forward(_times(self.col, probe)))) / norm(probe) or 1.0
        col, shrink = self.col, 1 / gain
        scales = None if isinstance(col, BlockDiagonal) else col / gain
        tracker = _Variances(n) if variances and scales is None else None

        def step(y: Array) -> Array:
            y = self.from_real(y)
            return shrink * _times(col, y) if scales is None else scales * y

        def matvec(y: Array) -> Array:
            image = self.to_real(self.weighted(self._forward(x := step(y))))
            if tracker:
                tracker.add(x, image)
            return image

        def rmatvec(y: Array) -> Array:
            y = self.from_real(y)
            x = self._backward(y if self.row is None else _times(self.row, y))
            return self.to_real(shrink * _adjoint_times(col, x) if scales is None else scales * x)

        def users_variances(var: Array) -> Array:
            if scales is None:
                return tracker.total if tracker else np.zeros(n)
            return np.asarray(scales * var.reshape(n, -1).sum(axis=1) * scales)

        parts = 2 if self.dtype.kind == "c" else 1
        shape = parts * (m + n if self.damp else m), parts * n
        operator = LinearOperator(shape, matvec, rmatvec, dtype=float)
        # SciPy's checks of each vector take as long as a product with a small matrix.
        operator.matvec, operator.rmatvec = matvec, rmatvec
        return ScaledOperator(operator, step, users_variances)

    def to_real(self, vector: Array) -> Array:
        return np.ascontiguousarray(vector, self.dtype).view(float)

    def from_real(self, vector: Array) -> Array:
        return np.ascontiguousarray(vector).view(self.dtype)


def _as_vector(name: str, values: Any, length: int, lines: str) -> Array:
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked entries. Fill them, or drop their {lines} from A.")
    vector = np.asarray(values)
    if vector.dtype.kind not in "biufc":
        raise TypeError(f"{name} is not an array of numbers. Pass a dense vector.")
    if vector.size != length or vector.squeeze().ndim > 1:
        raise ValueError(
            f"{name} has the shape {vector.shape}, and A has {length} {lines}. "
            "Pass one vector of that length."
        )
    vector = vector.reshape(length).astype(complex if vector.dtype.kind == "c" else float)
    finite = np.isfinite(vector)
    if not finite.all():
        i = int(finite.argmin())
        raise ValueError(f"{name}[{i}] is {vector[i]}. Replace every NaN and inf with a number.")
    return vector


def _scales(M: Any, shape: tuple[int, int], damp: float) -> tuple[Factor | None, Factor]:
    """The factor of M, for the rows or for the columns."""
    m, n = shape
    if M is None:
        return None, np.ones(n)
    scales: Factor
    if isinstance(M, AutoPreconditioner):
        scales, on_rows = least_squares_factor(M)
        shift = M.damp**2
    elif isinstance(M, LeastSquaresPreconditioner):
        on_rows = M.scaling.side == "left"
        if isinstance(M.scaling, BlockScaling):
            scales = M.scaling.factor
        else:
            scales = M.scaling.row if on_rows else M.scaling.col
        # A shift that the user chose for a tall A is a remedy for its condition, not damping.
        shift = M.scaling.shift if M.damp or m < n else 0.0
    else:
        scales, shift = np.sqrt(_positive_diagonal(M)), 0.0
        on_rows = len(scales) == m != n
    size = scales.groups.unknowns if isinstance(scales, BlockDiagonal) else len(scales)
    is_auto = isinstance(M, AutoPreconditioner)
    maker = (
        "AutoPreconditioner(A, least_squares=True" if is_auto else "LeastSquaresPreconditioner(A"
    )
    if on_rows and size == m >= n:
        raise ValueError(
            f"M is {m} x {m} and scales the rows of A, which would change the least-squares "
            f"solution. Pass an {n} x {n} M, such as {maker})."
        )
    if size != (m if on_rows else n):
        raise ValueError(
            f"M is {size} x {size}, and was made for another matrix than this "
            f"{m} x {n} A. Pass {maker})."
        )
    if on_rows and damp:
        raise ValueError(
            f"M scales the rows of A, which would change the solution with damp={damp:g}. "
            f"Pass {maker}, damp={damp:g})."
        )
    if shift and not damp:
        warn(
            f"M was made for damp={sqrt(shift):g}, but the solver has damp=0 and solves the "
            "undamped problem. If that has many solutions, this is not the shortest."
        )
    return (scales, np.ones(n)) if on_rows else (None, scales)


def _positive_diagonal(M: Any) -> Array:
    """The diagonal of the user's own M, which is found and checked by two products."""
    operator = aslinearoperator(M if hasattr(M, "matvec") else as_stored(M, "M").entries)
    size = operator.shape[0]
    remedy = "Pass a positive diagonal M, such as LeastSquaresPreconditioner(A)."
    if operator.shape[1] != size:
        raise ValueError(f"M is {size} x {operator.shape[1]}, not square. {remedy}")
    probe = np.random.default_rng(0).uniform(1, 2, size)
    diagonal = np.array(operator.matvec(np.ones(size)))
    # The tolerance leaves room for an M that works in single precision.
    if not np.allclose(operator.matvec(probe.copy()), diagonal * probe, 1e-6, 0, equal_nan=True):
        raise ValueError(f"M is not diagonal. {remedy}")
    good = (diagonal.real > 0) & (diagonal.real < inf) & (diagonal.imag == 0)
    if not good.all():
        i = int(good.argmin())
        raise ValueError(f"M[{i}, {i}] is {diagonal[i]:g}. {remedy}")
    return diagonal.real.astype(float)
