"""The scalings as SciPy `LinearOperator`s, ready to be passed as ``M=``."""

from __future__ import annotations

from math import inf, isclose
from typing import Any, cast

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from optpc.certificate import Side
from optpc.errors import held_warnings, warn
from optpc.linalg.arrays import Array
from optpc.optimize import optimal_scaling
from optpc.options import require_number
from optpc.scaling import Scaling

# What these keywords hold is specific to one side, so they are dropped when the side changes.
_SIDE_SPECIFIC_KEYWORDS = ("diagonal", "inverse", "sample", "start")


class DiagonalOperator(LinearOperator):  # type: ignore[misc]
    """The product of diagonal matrices, each given as a positive vector."""

    def __init__(self, *factors: Array) -> None:
        super().__init__(np.float64, (len(factors[0]),) * 2)
        with np.errstate(over="ignore", under="ignore"):
            product = np.prod(factors, axis=0)
        # Factors whose product leaves the floating-point range are applied one after another.
        in_range = np.finfo(float).tiny <= product.min() and product.max() < inf
        self._factors = (product,) if in_range else factors

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The pickle may come from a SciPy whose operators have other attributes than this one's.
        self.__dict__.update(state)
        LinearOperator.__init__(self, self.dtype, self.shape)

    def diagonal(self) -> Array:
        """The diagonal, as a new vector."""
        return self._matvec(np.ones(self.shape[0]))

    def _matvec(self, x: Array) -> Array:
        # SciPy passes a vector or a column, and from 1.18 on a stack with a vector in each row.
        if x.shape[-1] != self.shape[0]:
            return cast(Array, self._matmat(x))
        for factor in self._factors:
            x = np.multiply(factor, x)
        return x

    def _matmat(self, X: Any) -> Any:
        if sp.issparse(X):
            return sp.diags_array(self.diagonal()) @ X
        for factor in self._factors:
            X = np.multiply(factor[:, None], X)
        return X

    _rmatvec, _rmatmat = _matvec, _matmat

    def _adjoint(self) -> DiagonalOperator:
        return self

    _transpose = _adjoint


class _Preconditioner(DiagonalOperator):
    def __init__(self, scaling: Scaling, *factors: Array) -> None:
        super().__init__(*factors)
        self.scaling = scaling

    @property
    def left(self) -> DiagonalOperator:
        """``diag(scaling.row)``: the scaled matrix is ``left @ A @ right``."""
        return DiagonalOperator(self.scaling.row)

    @property
    def right(self) -> DiagonalOperator:
        """``diag(scaling.col)``: the scaled matrix is ``left @ A @ right``."""
        return DiagonalOperator(self.scaling.col)


class OptimalPreconditioner(_Preconditioner):
    """The diagonal approximation of inv(A) with the lowest condition number.

    It is ``diag(row * col)`` for the optimal scaling, and serves as ``M=`` in SciPy's `cg`,
    `minres`, `gmres`, `bicgstab` and `lobpcg`.

    Parameters
    ----------
    A : square array, sparse matrix or LinearOperator, or Scaling
        The matrix, or a finished scaling of it.
    side : {"symmetric", "both", "right", "left"}, optional
        "symmetric", the default, is for a Hermitian positive definite A. Use "both" for an
        indefinite or nonsymmetric one.
    **keywords
        Those of `optimal_scaling`.

    Attributes
    ----------
    scaling : Scaling
        The scales, their condition number and its proof.
    left, right : LinearOperator
        The two factors, for split preconditioning.

    See Also
    --------
    LeastSquaresPreconditioner : For a rectangular A.
    optimal_scaling : Computes the scaling, and lists the keywords.
    Solver : For many right-hand sides.

    Notes
    -----
    ``M @ A`` has the eigenvalues of the scaled matrix ``left @ A @ right``, but not its singular
    values. For a nonsymmetric A only the split system has the condition number ``scaling.cond``.

    Examples
    --------
    >>> import numpy as np, optpc
    >>> from scipy.sparse.linalg import cg
    >>> A = np.array([[400.0, 10.0], [10.0, 1.0]])
    >>> x, info = cg(A, np.array([410.0, 11.0]), M=optpc.OptimalPreconditioner(A))
    >>> x.round(6), info
    (array([1., 1.]), 0)
    """

    def __init__(self, A: Any, side: Side | None = None, **keywords: Any) -> None:
        if isinstance(A, Scaling):
            scaling = _unchanged(A, side, keywords)
        else:
            if side not in (None, "symmetric"):
                _require_square(_shape(A))
            scaling = optimal_scaling(A, "symmetric" if side is None else side, **keywords)
        _require_square((len(scaling.row), len(scaling.col)))
        super().__init__(scaling, scaling.row, scaling.col)


class LeastSquaresPreconditioner(_Preconditioner):
    """The optimal diagonal preconditioner for ``min ‖A x - b‖² + damp² ‖x‖²``.

    It approximates ``inv(Aᴴ A + damp² I)``, and serves as ``M=`` in `optpc.lsqr`, in
    `optpc.lsmr`, and in SciPy's `cg` on the normal equations.

    A wide A of full row rank with no damping has many solutions, and scaling its columns would
    lose the shortest. Its rows are scaled instead: M is then m x m and approximates
    ``inv(A Aᴴ)``. A rank-deficient A of any shape has its columns scaled, with a warning that the
    solution is no longer the shortest.

    Parameters
    ----------
    A : array, sparse matrix or LinearOperator, or Scaling
        The matrix, or a finished scaling of it.
    side : {"right", "left"}, optional
        Overrides the choice above. "left" needs a wide A and no damping.
    damp : float
        The damping that the solver will be given.
    **keywords
        Those of `optimal_scaling`.

    Attributes
    ----------
    scaling : Scaling
        The scales, their condition number and its proof. With damping, it describes
        ``[A; damp I]``.
    left, right : LinearOperator
        The factors of the scaled matrix ``left @ A @ right``. One of them is the identity.
    damp : float
        As given.

    See Also
    --------
    lsqr, lsmr : SciPy's least-squares solvers with an ``M=`` argument.
    OptimalPreconditioner : For a square system.

    Examples
    --------
    >>> import optpc
    >>> A = [[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]]
    >>> M = optpc.LeastSquaresPreconditioner(A, damp=1.0)
    >>> optpc.lsqr(A, [1.0, 1.0, 0.0], damp=1.0, M=M)[0].round(6)
    array([0.25, 0.25])
    """

    def __init__(
        self, A: Any, side: Side | None = None, *, damp: float = 0.0, **keywords: Any
    ) -> None:
        require_number("damp", damp, "zero or a positive number", lambda x: 0 <= x < inf)
        if isinstance(A, Scaling):
            scaling = _unchanged(A, side, keywords)
            if damp and not isclose(scaling.shift, squared_damp(damp), rel_tol=1e-6):
                raise ValueError(
                    f"this Scaling was not computed for damp={damp:g}. Leave damp= out to use it "
                    "as it is, or pass the matrix."
                )
        else:
            if damp and keywords.get("shift"):
                raise TypeError("damp= already means shift=damp**2. Pass only one of them.")
            if damp:
                keywords["shift"] = squared_damp(damp)
            scaling = _least_squares_scaling(A, side, keywords)
        shape = len(scaling.row), len(scaling.col)
        # The symmetric scaling of Aᴴ A is a scaling of the columns of A.
        if scaling.side != "symmetric":
            _require_same_solution(scaling.side, shape, scaling.shift)
        factor = scaling.row if scaling.side == "left" else scaling.col
        super().__init__(scaling, factor, factor)
        self.damp = float(damp)


def _unchanged(scaling: Scaling, side: Side | None, keywords: dict[str, Any]) -> Scaling:
    """The given scaling, once it is clear that no argument asks for a different one."""
    unused = [*keywords] if side in (None, scaling.side) else ["side", *keywords]
    if unused:
        raise TypeError(
            f"{unused[0]}= cannot change a finished Scaling. Leave it out, or pass the matrix, "
            "with the Scaling as start=."
        )
    return scaling


def _shape(A: Any) -> tuple[int, int] | None:
    """The shape of A, or None where only reading it would tell, as for blocks of rows."""
    if isinstance(A, list | tuple) and A and isinstance(A[0], list | tuple | np.ndarray):
        is_row = getattr(A[0], "ndim", 1) == 1 and all(np.isscalar(entry) for entry in A[0])
        return (len(A), len(A[0])) if is_row else None
    shape: Any = getattr(A, "shape", ())
    return (shape[0], shape[1]) if len(shape) == 2 else None


def _require_square(shape: tuple[int, int] | None) -> None:
    if shape is not None and shape[0] != shape[1]:
        raise ValueError(
            f"A is {shape[0]} x {shape[1]}, not square, so it has no inverse to approximate. "
            "For least squares use LeastSquaresPreconditioner."
        )


def squared_damp(damp: float) -> float:
    square = float(damp) * float(damp)
    if not 0 < square < inf:
        raise ValueError(
            f"the square of damp={damp:g} is outside the floating-point range. Rescale A and damp."
        )
    return square


def _require_same_solution(side: Side, shape: tuple[int, int] | None, shift: object) -> None:
    wide = shape is not None and shape[0] < shape[1]
    if side != "right" and not (side == "left" and wide and not shift):
        raise ValueError(
            f'side={side!r} does not serve least squares here. Use side="right": scaling the rows '
            "changes the solution, unless A is wide, has full row rank and is not damped."
        )


def _least_squares_scaling(A: Any, side: Side | None, keywords: dict[str, Any]) -> Scaling:
    shape, shift = _shape(A), keywords.get("shift")
    if side is not None:
        _require_same_solution(side, shape, shift)
    if shift:
        return optimal_scaling(A, "right", **keywords)
    if side != "right" and shape is not None and shape[0] < shape[1]:
        with held_warnings() as notes:
            scaling = optimal_scaling(A, "left", **keywords)
        if side == "left" or not _lacks_rank(scaling, scaling.row, warned=bool(notes)):
            for note in notes:
                warn(note)
            return scaling
        keywords = {
            name: value for name, value in keywords.items() if name not in _SIDE_SPECIFIC_KEYWORDS
        }
    with held_warnings() as notes:
        scaling = optimal_scaling(A, "right", **keywords)
    wide = len(scaling.row) < len(scaling.col)
    if wide or _lacks_rank(scaling, scaling.col, warned=bool(notes)):
        verb = "may no longer be" if scaling.rank is None and not wide else "is no longer"
        notes.append(
            f"With scaled columns the least-squares solution {verb} the shortest one; its "
            "residual is still the least. A small damp= makes the solution unique."
        )
    if notes:
        warn(" ".join(notes))
    return scaling


def _lacks_rank(scaling: Scaling, scales: Array, *, warned: bool) -> bool:
    """Whether the nonempty rows or columns, to which `scales` belong, may be dependent.

    Empty ones lower the rank too, but do not change the solution. They keep the scale 1, and the
    run does not warn of them.
    """
    if scaling.rank is None or scaling.rank < np.count_nonzero(scales != 1):
        return True
    # A nonempty one may have the scale 1 by chance. Then the warning decides, since a run that
    # converged warns only of a rank deficiency.
    return scaling.rank < len(scales) and scaling.converged and warned
