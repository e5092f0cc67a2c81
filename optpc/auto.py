"""The SciPy preconditioner with the least total time: block Jacobi where it pays, else Jacobi."""

from __future__ import annotations

from math import inf
from typing import Any

import numpy as np
from scipy.sparse import issparse
from scipy.sparse.linalg import LinearOperator

from optpc.blocks import BlockDiagonal, BlockJacobi, Choice, Groups, choose
from optpc.blocks.choice import checked_solves
from optpc.blocks.factoring import jacobi
from optpc.blocks.rows import Rows
from optpc.blocks.symmetry import hermitian_stand_in
from optpc.linalg.arrays import Array
from optpc.matrices import Matrix, StoredMatrix, as_matrix
from optpc.options import require_number
from optpc.preconditioners import squared_damp
from optpc.reductions.keywords.hints import as_diagonal

_DOUBLE = np.dtype(float)


class AutoPreconditioner(LinearOperator):  # type: ignore[misc]
    """The preconditioner with the least total time for so many solves, set-up included.

    It groups strongly coupled unknowns into small blocks and inverts those. Where that would not
    pay, it is Jacobi. It takes every matrix that Jacobi takes, and has Jacobi's size and signs, so
    it serves as ``M=`` in any of SciPy's solvers. ``print(M)`` says what it chose and why.

    Parameters
    ----------
    A : array, sparse matrix or LinearOperator
        Real or complex, and square unless `least_squares` is set. An operator gets Jacobi.
    solves : int
        How many systems will be solved with A. From 20 on, trial solves pick the block size.
    blocks : int or array of int, optional
        Overrides the choice: the size of the largest block, or a label for each unknown.
    least_squares : bool
        Approximate ``inv(Aᴴ A + damp² I)``, for `optpc.lsqr`, `optpc.lsmr` and SciPy's `cg` on the
        normal equations. For a wide A with no damping, M approximates ``inv(A Aᴴ)`` instead, which
        keeps the solution the shortest.
    damp : float
        The damping that the least-squares solver will be given.
    diagonal : array, optional
        For an operator, the diagonal of A, or with `least_squares` that of Aᴴ A (of A Aᴴ where M
        stands for that). Without it the diagonal is estimated from products.

    Attributes
    ----------
    blocks : ndarray
        The label of each unknown's block, from 0. Pass it as ``blocks=`` to keep the groups for a
        matrix with new values.
    damp : float
        As given.

    See Also
    --------
    OptimalPreconditioner : The lowest condition number, with a proof.
    Solver : Many right-hand sides at once.

    Notes
    -----
    M is finite, and it is definite wherever A is Hermitian and Jacobi is definite: unknowns that
    would make a block singular or indefinite are left to Jacobi. A zero on the diagonal counts
    as one. The same A always gets the same M, which threads may share.

    Examples
    --------
    >>> import numpy as np, optpc
    >>> from scipy.sparse.linalg import cg
    >>> A = np.kron(np.eye(50), [[1.0, 0.999], [0.999, 1.0]])
    >>> M = optpc.AutoPreconditioner(A, solves=10)
    >>> M.blocks[:6].tolist()
    [0, 0, 1, 1, 2, 2]
    >>> x, info = cg(A, np.ones(100), M=M)
    >>> info
    0
    """

    def __init__(
        self,
        A: Any,
        *,
        solves: float = 1,
        blocks: Any = None,
        least_squares: bool = False,
        damp: float = 0.0,
        diagonal: Any = None,
    ) -> None:
        solves = checked_solves(solves)
        require_number("damp", damp, "zero or a positive number", lambda x: 0 <= x < inf)
        if not isinstance(least_squares, bool | np.bool_):
            raise TypeError(f"least_squares={least_squares!r} is not a flag. Pass True or False.")
        if damp and not least_squares:
            raise ValueError("damp= is for least squares. Pass least_squares=True with it.")
        matrix = as_matrix(A)
        m, n = matrix.shape
        if m != n and not least_squares:
            raise ValueError(
                f"A is {m} x {n}, not square, so it has no inverse to approximate. "
                "For least squares pass least_squares=True."
            )
        shift = squared_damp(damp) if damp else 0.0
        on_rows = bool(least_squares) and m < n and not damp
        if on_rows:
            matrix = matrix.adjoint
        if not isinstance(matrix, StoredMatrix):
            choice = _without_entries(matrix, blocks, diagonal, bool(least_squares), shift)
        elif diagonal is not None:
            raise TypeError("diagonal= is for an operator, and A has entries. Leave it out.")
        else:
            rows = Rows(matrix.entries, epsilon=matrix.epsilon)
            hermitian = (
                rows
                if least_squares
                else hermitian_stand_in(rows, matrix.noise, exact=blocks is not None)
            )
            choice = choose(
                hermitian or rows,
                solves=solves,
                blocks=blocks,
                hermitian=hermitian is not None,
                least_squares=bool(least_squares),
                shift=shift,
            )
        dtype: Any = choice.inverse.blocks.dtype
        if matrix.epsilon > 1e-10:
            dtype = np.dtype(np.complex64 if dtype.kind == "c" else np.float32)
        self._start(choice, dtype, "A A^H" if on_rows else "A^H A" if least_squares else "A", damp)

    def _start(self, choice: Choice, dtype: Any, target: str, damp: float) -> None:
        n = choice.inverse.groups.unknowns
        LinearOperator.__init__(self, dtype, (n, n))
        self._choice, self._inverse, self._target = choice, choice.inverse, target
        self._flat = (n,)
        self._quick = choice.inverse.vector_product()
        self.damp = float(damp)

    @property
    def blocks(self) -> Array:
        return self._inverse.groups.labels.copy()

    def __str__(self) -> str:
        target = self._target + (f" + {self.damp:g}^2 I" if self.damp else "")
        return f"AutoPreconditioner for {target}, {self.shape[0]:,} unknowns: {self._choice}"

    def __getstate__(self) -> dict[str, Any]:
        # Plain arrays and numbers, which depend on no kernel, no processor and no class of ours.
        inverse = self._inverse
        return {
            "labels": inverse.groups.labels,
            "values": inverse.blocks.values,
            "rounded": inverse.blocks.compact,
            "sign": inverse.sign,
            "split": inverse.split,
            "reason": self._choice.reason,
            "dtype": self.dtype.name,
            "target": self._target,
            "damp": self.damp,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        groups, sign = Groups(state["labels"]), state["sign"]
        blocks = BlockDiagonal(
            groups, state["values"], triangular=bool(sign), compact=state["rounded"]
        )
        choice = Choice(BlockJacobi(blocks, sign, state["split"]), state["reason"])
        self._start(choice, state["dtype"], state["target"], state["damp"])

    def matvec(self, x: Any) -> Any:
        """M x."""
        # SciPy's own checks take longer than the product with a small matrix.
        if type(x) is np.ndarray and x.dtype is _DOUBLE and x.shape == self._flat:
            return self._quick(x)
        return super().matvec(x)

    def _matvec(self, x: Array) -> Array:
        return self._times_vectors(x, adjoint=False)

    def _rmatvec(self, x: Array) -> Array:
        return self._times_vectors(x, adjoint=True)

    def _matmat(self, X: Any) -> Array:
        return self._times(X, -2, adjoint=False)

    def _rmatmat(self, X: Any) -> Array:
        return self._times(X, -2, adjoint=True)

    def _adjoint(self) -> Any:
        return self if self._inverse.sign else super()._adjoint()

    def _times_vectors(self, x: Array, *, adjoint: bool) -> Array:
        # SciPy passes a vector or a column, and from 1.18 on a stack with a vector in each row.
        return self._times(x, -1 if x.shape[-1] == self.shape[0] else -2, adjoint=adjoint)

    def _times(self, X: Any, axis: int, *, adjoint: bool) -> Array:
        X = X.toarray() if issparse(X) else np.asarray(X)
        apply = self._inverse.apply_adjoint if adjoint else self._inverse.apply
        if X.ndim == 1:
            image = apply(X)
        else:
            columns = np.moveaxis(X, axis, 0)
            image = apply(columns.reshape(len(columns), -1)).reshape(columns.shape)
            image = np.moveaxis(image, 0, axis)
        return image.astype(np.result_type(self.dtype, X.dtype), copy=False)


def least_squares_factor(M: AutoPreconditioner) -> tuple[BlockDiagonal | Array, bool]:
    """W with M = W Wᴴ, as a vector if it is diagonal, and whether it belongs to the rows of A."""
    if M._target == "A":
        raise ValueError(
            "M approximates inv(A), not inv(A^H A). Pass AutoPreconditioner(A, least_squares=True)."
        )
    W = M._inverse.blocks
    return W if W.groups.largest > 1 else W.values[W.groups.labels], M._target == "A A^H"


def _without_entries(
    matrix: Matrix, blocks: Any, diagonal: Any, least_squares: bool, shift: float
) -> Choice:
    if blocks is not None and not (isinstance(blocks, int | np.integer) and blocks == 1):
        raise ValueError(
            "blocks= needs the entries of A, and an operator has none. Pass an array or a sparse "
            "matrix, or leave blocks= out to get Jacobi."
        )
    if diagonal is not None:
        found = as_diagonal(diagonal, matrix.shape[1], matrix.processes, signed=not least_squares)
        source = "was given"
    elif least_squares:
        found, source = matrix.column_norms() ** 2, "was found from products"
    else:
        found = matrix.signed_diagonal()
        source = "was found from products (diagonal= spares them)"
    if not found.imag.any():
        found = found.real
    inverse = jacobi(found + shift, hermitian=found.dtype.kind != "c")
    return Choice(inverse, f"A is an operator without entries, and its diagonal {source}")
