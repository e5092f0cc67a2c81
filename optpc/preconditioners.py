"""The scalings as SciPy `LinearOperator`s, ready to be passed as ``M=``."""

from __future__ import annotations

from math import inf, isclose
from typing import Any, cast

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from optpc.certificate import Side
from optpc.errors import held_warnings, warn
from optpc.linalg.arrays import Array, densified
from optpc.optimize import optimal_scaling, scale_by_keywords
from optpc.options import require_number
from optpc.scaling import BlockScaling, Scaling

# What these keywords hold is specific to one side, so they are dropped when the side changes.
_SIDE_SPECIFIC_KEYWORDS = ("diagonal", "inverse", "sample", "start")


def _restore_operator(operator: Any, state: dict[str, Any]) -> None:
    # The pickle may come from a SciPy whose operators have other attributes than this one's.
    operator.__dict__.update(state)
    LinearOperator.__init__(operator, operator.dtype, operator.shape)


class DiagonalOperator(LinearOperator):  # type: ignore[misc]
    """The product of diagonal matrices, each given as a vector without zeros."""

    def __init__(self, *factors: Array) -> None:
        super().__init__(np.result_type(*factors), (len(factors[0]),) * 2)
        with np.errstate(over="ignore", under="ignore", invalid="ignore"):
            product = np.prod(factors, axis=0)
        # Factors whose product leaves the floating-point range are applied one after another.
        sizes = np.abs(product)
        in_range = np.finfo(float).tiny <= sizes.min() and sizes.max() < inf
        self._factors = (product,) if in_range else factors

    __setstate__ = _restore_operator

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

    def _adjoint(self) -> DiagonalOperator:
        if self.dtype.kind != "c":
            return self
        return DiagonalOperator(*(factor.conj() for factor in self._factors))

    def _transpose(self) -> DiagonalOperator:
        return self


class BlockOperator(LinearOperator):  # type: ignore[misc]
    """W, Wᴴ or W Wᴴ for the factor W of a scaling: its "right" half, its "left" half, or "both"."""

    def __init__(self, scaling: BlockScaling, halves: str) -> None:
        super().__init__(scaling.factor.dtype, (len(scaling.blocks),) * 2)
        self._scaling, self._halves = scaling, halves

    __setstate__ = _restore_operator

    def apply(self, x: Array, out: Array | None = None) -> Array:
        """The product with a vector, or with an array that has a row for each unknown."""
        W = self._scaling.factor
        if self._halves == "both":
            return W.apply_gram(x, out)
        return W.apply(x, out) if self._halves == "right" else W.apply_adjoint(x, out)

    def diagonal(self) -> Array:
        W = self._scaling.factor.tocsr()
        return cast(Array, abs(W).power(2).sum(axis=1) if self._halves == "both" else W.diagonal())

    def _matvec(self, x: Array) -> Array:
        # SciPy passes a vector or a column, and from 1.18 on a stack with a vector in each row.
        if x.ndim == 1:
            return self.apply(np.asarray(x))
        return self._along(x, -1 if x.shape[-1] == self.shape[0] else -2)

    def _matmat(self, X: Any) -> Array:
        return self._along(densified(X), -2)

    def _along(self, X: Array, axis: int) -> Array:
        columns = np.moveaxis(np.asarray(X), axis, 0)
        image = self.apply(columns.reshape(len(columns), -1))
        return np.moveaxis(image.reshape(columns.shape), 0, axis)

    def _adjoint(self) -> BlockOperator:
        mirrored = {"left": "right", "right": "left"}
        return BlockOperator(self._scaling, mirrored.get(self._halves, "both"))


class _AfterPhases(LinearOperator):  # type: ignore[misc]
    """A block operator that is applied to rows which have been multiplied by their phases."""

    def __init__(self, blocks: BlockOperator, phases: Array) -> None:
        super().__init__(np.result_type(blocks.dtype, phases), blocks.shape)
        self._blocks, self._phases = blocks, DiagonalOperator(phases)

    __setstate__ = _restore_operator

    def diagonal(self) -> Array:
        return self._blocks.diagonal() * self._phases.diagonal()

    def _matvec(self, x: Array) -> Array:
        return self._blocks._matvec(self._phases._matvec(x))

    def _matmat(self, X: Any) -> Array:
        return self._blocks._matmat(self._phases._matmat(X))

    def _adjoint(self) -> LinearOperator:
        return self._phases.H @ self._blocks.H


def _with_phases(operator: LinearOperator, phases: Array | None) -> LinearOperator:
    if phases is None:
        return operator
    if isinstance(operator, DiagonalOperator):
        return DiagonalOperator(phases, *operator._factors)
    return _AfterPhases(operator, phases)


class _Preconditioner(LinearOperator):  # type: ignore[misc]
    """``right @ left`` of a scaling, or if `squared` its one scaled factor times its adjoint."""

    def __init__(self, scaling: Scaling, *, squared: bool) -> None:
        self.scaling, self._operator = scaling, _as_operator(scaling, squared=squared)
        if not squared:
            self._operator = _with_phases(self._operator, scaling.phases)
        super().__init__(self._operator.dtype, self._operator.shape)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_factors" in state:  # A pickle from before there were blocks.
            state["_operator"] = DiagonalOperator(*state.pop("_factors"))
        _restore_operator(self, state)

    @property
    def left(self) -> LinearOperator:
        """``scaling.left`` as an operator: the scaled matrix is ``left @ A @ right``."""
        return self._half("left")

    @property
    def right(self) -> LinearOperator:
        """``scaling.right`` as an operator: the scaled matrix is ``left @ A @ right``."""
        return self._half("right")

    def _half(self, half: str) -> LinearOperator:
        scaling = self.scaling
        if not isinstance(scaling, BlockScaling):
            return DiagonalOperator(scaling.row if half == "left" else scaling.col)
        if scaling.side in ("symmetric", half):
            return BlockOperator(scaling, half)
        return DiagonalOperator(np.ones(scaling.shape[half == "right"]))

    def diagonal(self) -> Array:
        """The diagonal, as a new vector."""
        return self._operator.diagonal()

    def _matvec(self, x: Array) -> Array:
        return self._operator._matvec(x)

    def _matmat(self, X: Any) -> Any:
        return self._operator._matmat(X)

    def _rmatvec(self, x: Array) -> Array:
        return self._operator._adjoint()._matvec(x)

    def _rmatmat(self, X: Any) -> Any:
        return self._operator._adjoint()._matmat(X)

    def _adjoint(self) -> LinearOperator:
        adjoint = self._operator._adjoint()
        return self if adjoint is self._operator else adjoint

    def _transpose(self) -> LinearOperator:
        return self if self.scaling.blocks is None else self._operator._transpose()


def _as_operator(scaling: Scaling, *, squared: bool) -> DiagonalOperator | BlockOperator:
    if isinstance(scaling, BlockScaling):
        both = squared or scaling.side == "symmetric"
        return BlockOperator(scaling, "both" if both else scaling.side)
    if not squared:
        return DiagonalOperator(scaling.row, scaling.col)
    factor = scaling.row if scaling.side == "left" else scaling.col
    return DiagonalOperator(factor, factor)


class OptimalPreconditioner(_Preconditioner):
    """The diagonal or block-diagonal approximation of inv(A) with the lowest condition number.

    It is ``right @ left`` for the optimal scaling, and serves as ``M=`` in SciPy's `cg`,
    `minres`, `gmres`, `bicgstab` and `lobpcg`.

    Parameters
    ----------
    A : square array, sparse matrix or LinearOperator, or Scaling
        The matrix, or a finished scaling of it.
    side : {"symmetric", "both", "right", "left"}, optional
        By default the side that suits A is chosen, and ``print(M)`` says why. M then takes every
        matrix that Jacobi takes, has Jacobi's signs unless A is Hermitian and indefinite, and is
        Jacobi where a trial shows that to be quicker than a two-sided scaling.
    **keywords
        Those of `optimal_scaling`, such as `blocks`.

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
            if side != "symmetric":
                _require_square(_shape(A))
            scaling = scale_by_keywords(A, "auto" if side is None else side, keywords, "solving")
        _require_square(scaling.shape)
        super().__init__(scaling, squared=False)

    @property
    def left(self) -> LinearOperator:
        """``scaling.left`` times the phases: the scaled matrix is ``left @ A @ right``."""
        return _with_phases(super().left, self.scaling.phases)

    def __str__(self) -> str:
        return f"OptimalPreconditioner with the {self.scaling}"


class LeastSquaresPreconditioner(_Preconditioner):
    """The optimal diagonal or block-diagonal M for ``min ‖A x - b‖² + damp² ‖x‖²``.

    It approximates ``inv(Aᴴ A + damp² I)``, and serves as ``M=`` in `optpc.lsqr`, in
    `optpc.lsmr`, and in SciPy's `cg` on the normal equations.

    A wide A of full row rank with no damping has many solutions, and scaling its columns would
    lose the shortest. Its rows are scaled instead: M is then m x m and approximates
    ``inv(A Aᴴ)``. If the rows are dependent, as in tomography, M is a multiple of the n x n
    identity, with a warning. A rank-deficient A that is not wide has its columns scaled, with a
    warning that the solution is no longer the shortest.

    Parameters
    ----------
    A : array, sparse matrix or LinearOperator, or Scaling
        The matrix, or a finished scaling of it.
    side : {"right", "left"}, optional
        Overrides the choice above. "left" needs a wide A and no damping.
    damp : float
        The damping that the solver will be given.
    **keywords
        Those of `optimal_scaling`, such as `blocks`.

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
        # The symmetric scaling of Aᴴ A is a scaling of the columns of A.
        if scaling.side != "symmetric":
            _require_same_solution(scaling.side, scaling.shape, scaling.shift)
        super().__init__(scaling, squared=True)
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
        keeps_rows = side == "left" or scaling.blocks is not None
        if keeps_rows or not _lacks_rank(scaling, warned=bool(notes)):
            for note in notes:
                warn(note)
            return scaling
        keywords = {
            name: value for name, value in keywords.items() if name not in _SIDE_SPECIFIC_KEYWORDS
        }
        if keywords.get("max_spread") is None:
            return _equal_column_scales(A, keywords)
    with held_warnings() as notes:
        scaling = optimal_scaling(A, "right", **keywords)
    wide = scaling.shape[0] < scaling.shape[1]
    if wide or _lacks_rank(scaling, warned=bool(notes)):
        verb = "may no longer be" if scaling.rank is None and not wide else "is no longer"
        notes.append(
            f"With scaled columns the least-squares solution {verb} the shortest one; its "
            "residual is still the least. A small damp= makes the solution unique."
        )
    if notes:
        warn(" ".join(notes))
    return scaling


def _equal_column_scales(A: Any, keywords: dict[str, Any]) -> Scaling:
    """For a wide A with dependent rows, as in tomography, where the scales pick the solution."""
    # There is nothing to optimise, so the cheapest method only measures the cond.
    keywords |= {"max_spread": 1, "method": "jacobi", "objective": "condition", "rhs": None}
    with held_warnings():
        scaling = optimal_scaling(A, "right", **keywords)
    rank = "may be dependent" if scaling.rank is None else f"have the rank {scaling.rank}"
    warn(
        f"The {scaling.shape[0]} rows of this wide A {rank}, so M leaves its columns as they are: "
        "with scaled columns the solution is no longer the shortest. For fewer iterations pass "
        'damp=, or side="left" if A x = b has a solution, or side="right" if any x will do.'
    )
    return scaling


def _lacks_rank(scaling: Scaling, *, warned: bool) -> bool:
    """Whether the nonempty rows or columns of the side that is scaled may be dependent.

    Empty ones lower the rank too, but do not change the solution. They keep the scale 1, and the
    run does not warn of them.
    """
    scales = (scaling.left if scaling.side == "left" else scaling.right).diagonal()
    if scaling.rank is None or scaling.rank < np.count_nonzero(scales != 1):
        return True
    # A nonempty one may have the scale 1 by chance. Then the warning decides, since a run that
    # converged warns only of a rank deficiency.
    return scaling.rank < len(scales) and scaling.converged and warned
