"""The answer: the scales, what they achieve, and what is proven of the optimum."""

from __future__ import annotations

import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, NoReturn

import scipy.sparse as sp

from optpc import storage
from optpc.blocks import BlockDiagonal, Groups
from optpc.certificate import Certificate, Side
from optpc.linalg.arrays import Array, DenseOrSparse, adjoint
from optpc.printable import printable

ESTIMATED = "cond is only an estimate from below"
"""What `Scaling.status` says of a condition number that was not measured in full."""


class Step(NamedTuple):
    """One round of a method, as `callback` receives it and `Scaling.history` keeps it.

    `cond` is the method's running estimate. Only the `cond` of a `Scaling` is measured in full.
    """

    iteration: int
    cond: float
    lower_bound: float
    seconds: float


def percent(share: float) -> str:
    """A share as a percentage: whole from 10% on, and else with two significant digits."""
    return f"{share:,.0%}" if 0.0995 <= share < 1e4 else f"{100 * share:.2g}%"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Scaling:
    """A diagonal or block-diagonal scaling: the scaled matrix is ``left @ A @ right``.

    Attributes
    ----------
    side : str
        Which sides were free.
    left, right : sparse array
        The two factors. A side that is not scaled is the identity, and for "symmetric" `left`
        is the adjoint of `right`. The largest singular value of the scaled matrix is about 1.
    row, col : ndarray
        The diagonals of `left` and `right`: finite, positive and read-only. A scaling with
        blocks has none, and raises an error.
    blocks : ndarray or None
        The label of each unknown's block, from 0. None for a diagonal scaling.
    shape : tuple
        That of A.
    cond : float
        ``numpy.linalg.cond`` of the scaled matrix, from converged eigenvalues. It is taken
        over the `rank` largest singular values.
    cond_baseline : float
        The same with Jacobi ("symmetric"), unit rows ("left") or unit columns (otherwise),
        also where there are blocks.
    cond_before : float
        A cheap estimate from below of the condition number of A itself.
    lower_bound : float
        No scaling of these sides, with these blocks, has a lower condition number.
    certificate : Certificate or None
        The proof of `lower_bound`, which `optpc.verify` rechecks. Without one the bound is 1.
    converged : bool
        Whether ``cond <= (1 + rtol) * lower_bound``.
    status : str
        Why it stopped, in plain words.
    method : str
        The method that found the scales.
    iterations, seconds, history
        The rounds, the time, and a `Step` for each round.
    rank : int or None
        How many singular values count as nonzero. None if A was too large to tell.
    shift : float
        If positive, every figure describes the shifted matrix, and not A.
    sampled : int or None
        If set, every figure describes a sample of this many rows (columns for "left").
    objective : str
        "condition" or "iterations". With the latter `cond` may be above `cond_baseline`, and
        `converged` says that the search ended by itself, whatever the gap.
    cg_iterations, cg_iterations_baseline : float or None
        For ``objective="iterations"``: the mean CG iterations in the last trial, with these
        scales and with the baseline.
    phases : ndarray or None
        For a square A that is negative definite or not Hermitian, ``abs(a_ii) / a_ii``, or 1
        where a_ii is zero. A preconditioner multiplies the rows by them, as Jacobi does. They
        are not part of `row` or `left`, and change no singular value.

    See Also
    --------
    optimal_scaling : Computes it.
    verify : Rechecks it against a matrix.
    OptimalPreconditioner, LeastSquaresPreconditioner : Turn it into ``M=`` for a solver.

    Examples
    --------
    >>> import numpy as np, optpc
    >>> A = np.array([[400.0, 10.0], [10.0, 1.0]])
    >>> scaling = optpc.optimal_scaling(A)
    >>> scaled = scaling.row[:, None] * A * scaling.col
    >>> print(f"{np.linalg.cond(A):.0f} {np.linalg.cond(scaled):.2f} {scaling.cond:.2f}")
    534 3.00 3.00
    >>> scaling.gap < 0.01
    True
    """

    side: Side
    row: Array
    col: Array
    cond: float
    cond_baseline: float
    cond_before: float
    lower_bound: float
    certificate: Certificate | None
    converged: bool
    status: str
    method: str
    iterations: int
    seconds: float
    history: tuple[Step, ...]
    rank: int | None = None
    shift: float = 0.0
    sampled: int | None = None
    objective: str = "condition"
    cg_iterations: float | None = None
    cg_iterations_baseline: float | None = None
    phases: Array | None = None

    def __post_init__(self) -> None:
        proof = self.certificate
        for array in (*self._arrays(), self.phases, *((proof.low, proof.high) if proof else ())):
            if array is not None:
                array.flags.writeable = False

    def _arrays(self) -> tuple[Array, Array]:
        return self.row, self.col

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.row), len(self.col)

    @property
    def blocks(self) -> Array | None:
        return None

    @property
    def left(self) -> DenseOrSparse:
        return sp.diags_array(self.row, format="csr")

    @property
    def right(self) -> DenseOrSparse:
        return sp.diags_array(self.col, format="csr")

    @property
    def gap(self) -> float:
        """At most how far `cond` is above the optimum: ``cond / lower_bound - 1``."""
        return max(0.0, self.cond / self.lower_bound - 1)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write every field to a file, under exactly this name, atomically and without pickle.

        The file is a ZIP archive that `numpy.load` also opens, so ".npz" is a fitting ending.

        See Also
        --------
        load : Reads it back.

        Examples
        --------
        >>> import numpy as np, optpc
        >>> optpc.optimal_scaling([[4.0, 1.0], [1.0, 1.0]]).save("scaling.npz")
        >>> with np.load("scaling.npz") as archive:
        ...     archive["col"].shape
        (2,)
        """
        storage.write(path, vars(self))

    @staticmethod
    def load(path: str | os.PathLike[str]) -> Scaling:
        """Read what `save` wrote.

        Raises
        ------
        ValueError
            If the file is damaged, is no scaling, or is in a newer format.

        See Also
        --------
        save : Writes the file.
        verify : Tells whether the scaling belongs to a matrix, which the file does not record.

        Examples
        --------
        >>> import optpc
        >>> A = [[4.0, 1.0], [1.0, 1.0]]
        >>> optpc.optimal_scaling(A).save("scaling.npz")
        >>> optpc.verify(A, optpc.Scaling.load("scaling.npz")).holds
        True
        """
        return restore(storage.read(path)[0])

    def __repr__(self) -> str:
        baseline = {"symmetric": "with Jacobi", "left": "with unit rows"}
        rows = [
            ("cond before", f">= {self.cond_before:.5g}"),
            (f"cond {baseline.get(self.side, 'with unit columns')}", f"{self.cond_baseline:.5g}"),
            ("cond now", f"{self.cond:.5g}"),
            ("proven lower bound", f"{self.lower_bound:.5g}"),
            ("gap", percent(self.gap) if self.certificate or not self.gap else "unknown"),
            ("time", f"{self.seconds:.3g} s"),
        ]
        if self.rank is not None and self.rank < min(self.shape):
            rows.insert(0, ("rank", str(self.rank)))
        if self.sampled:
            rows.insert(0, ("all for a sample of", f"{self.sampled:,}"))
        if self.cg_iterations is not None:
            rows[-1:-1] = [
                ("CG iterations, Jacobi", f"{self.cg_iterations_baseline:.5g}"),
                ("CG iterations now", f"{self.cg_iterations:.5g}"),
            ]
        if self.shift:
            rows.insert(0, ("all for the shift", f"{self.shift:.5g}"))
        if self.blocks is not None:
            sizes = Groups(self.blocks)
            rows.insert(0, (f"blocks of up to {sizes.largest:,}", f"{sizes.count:,}"))
        m, n = self.shape
        title = f'Scaling of a {m} x {n} matrix, side="{self.side}", method="{self.method}"'
        lines = [title, *(f"  {name:24}{value:>14}" for name, value in rows), f"  {self.status}"]
        return "\n".join(map(printable, lines))


class NotDiagonalError(AttributeError, ValueError):
    """`row` or `col` was asked of a scaling with blocks."""


def _not_diagonal(scaling: Scaling) -> NoReturn:
    raise NotDiagonalError(
        "this scaling has blocks, so no vectors row and col can stand for it. Use its sparse "
        "factors: the scaled matrix is scaling.left @ A @ scaling.right."
    )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BlockScaling(Scaling):
    """A `Scaling` with blocks. Its fields are plain arrays, so that its pickles outlive ours."""

    row: ClassVar[Any] = property(_not_diagonal)  # type: ignore[misc]
    col: ClassVar[Any] = property(_not_diagonal)  # type: ignore[misc]
    matrix_shape: tuple[int, int]
    labels: Array
    block_values: Array
    """The blocks of `factor` in the order of their labels, each in full and by rows."""

    def _arrays(self) -> tuple[Array, Array]:
        return self.labels, self.block_values

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "factor"}

    @cached_property
    def factor(self) -> BlockDiagonal:
        """The upper triangular W: `right`, or for side "left" the adjoint of `left`."""
        return BlockDiagonal(Groups(self.labels), self.block_values, triangular=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix_shape

    @property
    def blocks(self) -> Array:
        return self.labels

    @property
    def left(self) -> DenseOrSparse:
        if self.side == "right":
            return sp.eye_array(self.shape[0], format="csr")
        return sp.csr_array(adjoint(self.factor.tocsr()))

    @property
    def right(self) -> DenseOrSparse:
        if self.side == "left":
            return sp.eye_array(self.shape[1], format="csr")
        return self.factor.tocsr()


def restore(fields: dict[str, Any]) -> Scaling:
    """The scaling whose fields `storage.read` gave."""
    fields = {**fields, "history": tuple(map(Step._make, fields["history"]))}
    return (BlockScaling if "labels" in fields else Scaling)(**fields)
