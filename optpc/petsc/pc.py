"""The context that PETSc's Python PC calls."""

from __future__ import annotations

from typing import Any

import numpy as np

from optpc.linalg.arrays import scale_rows
from optpc.linalg.operators import Processes
from optpc.petsc import ksp_requirements, renewal, settings
from optpc.petsc.reporting import fails_as_block, prefix_of, speaking_for
from optpc.petsc.shell import is_nonsymmetric, is_square
from optpc.scaling import BlockScaling, Scaling


class OptimalPC:
    """The optimal diagonal or block preconditioner, as a context for PETSc's ``-pc_type python``.

    Select it with ``-pc_python_type optpc.petsc.OptimalPC``, or build it and pass it to
    ``pc.setPythonContext``. It runs on any number of ranks.

    Parameters
    ----------
    scaling : Scaling, optional
        A finished scaling of the first matrix: all of it, or this rank's rows.
    **keywords
        Those of `optpc.optimal_scaling`. By default `side` is "right" under LSQR and CGNE,
        and "symmetric" otherwise. ``-pc_optpc_*`` options override the keywords.
        With `blocks`, each rank groups its own unknowns, and labels are those of its own.
        There are two more. `update` says what to do when the matrix changes: "warm" starts
        from the last scaling, "scratch" starts afresh, and "keep" keeps the last one.
        ``monitor=True`` prints a line for each round.

    Attributes
    ----------
    scaling : Scaling or None
        This rank's rows of the scaling, once the PC is set up.

    See Also
    --------
    optpc.OptimalPreconditioner : The same for SciPy.

    Examples
    --------
    >>> import numpy as np
    >>> from petsc4py import PETSc
    >>> from optpc.petsc import OptimalPC
    >>> A = PETSc.Mat().createDense(2, array=np.array([[4.0, 1.0], [1.0, 1.0]]))
    >>> pc = PETSc.PC().createPython(context := OptimalPC(rtol=0.001))
    >>> pc.setOperators(A)
    >>> pc.setUp()
    >>> round(context.scaling.cond, 6)
    3.0
    """

    def __init__(self, scaling: Scaling | None = None, **keywords: Any) -> None:
        if scaling is not None:
            if not isinstance(scaling, Scaling):
                raise TypeError(
                    f"OptimalPC takes a Scaling, not a {type(scaling).__name__}. "
                    "The matrix goes to ksp.setOperators."
                )
            keywords.setdefault("side", scaling.side)
            if isinstance(scaling, BlockScaling):
                keywords.setdefault("blocks", max(scaling.factor.groups.largest, 1))
        settings.core_options(keywords)
        self.scaling: Scaling | None = None
        self._given, self._keywords = scaling, keywords
        self._ksp: str | None = None
        """The type of the KSP that the factors have been checked for."""
        self._factors: tuple[Any, ...] = ()
        """The preconditioner, its two halves and its transpose: Vecs, or functions for blocks."""

    def setFromOptions(self, pc: Any) -> None:
        with settings.petsc_spelling(prefix_of(pc)):
            self._read_options(pc)
        self._ksp = None

    def setUp(self, pc: Any) -> None:
        ksp, self._ksp = self._ksp or settings.ksp_type_option(prefix_of(pc)), None
        self._prepare(pc, ksp, solving=False)

    def preSolve(self, pc: Any, ksp: Any, b: Any, x: Any) -> None:
        # Only here does PETSc tell a PC which KSP it serves.
        if (kind := ksp.getType()) != self._ksp and not (self._factors and pc.getFailedReason()):
            self._prepare(pc, kind, solving=True)
            self._ksp = kind
        if kind in ksp_requirements.NORMAL_EQUATIONS:
            renewal.warn_if_stale(pc, self._keywords)

    def apply(self, pc: Any, x: Any, y: Any) -> None:
        _multiply((self._factors or self._late(pc))[0], x, y)

    def applySymmetricLeft(self, pc: Any, x: Any, y: Any) -> None:
        _multiply((self._factors or self._late(pc))[1], x, y)

    def applySymmetricRight(self, pc: Any, x: Any, y: Any) -> None:
        _multiply((self._factors or self._late(pc))[2], x, y)

    def applyTranspose(self, pc: Any, x: Any, y: Any) -> None:
        _multiply((self._factors or self._late(pc))[3], x, y)

    def matApply(self, pc: Any, X: Any, Y: Any) -> None:
        _multiply_columns((self._factors or self._late(pc))[0], X, Y)

    def matApplyTranspose(self, pc: Any, X: Any, Y: Any) -> None:
        _multiply_columns((self._factors or self._late(pc))[3], X, Y)

    def view(self, pc: Any, viewer: Any) -> None:
        if viewer.getType() != "ascii":
            return
        scaling, record = self.scaling, renewal.last_setup(pc)
        if scaling is None or record is None:
            viewer.printfASCII("  optimal diagonal scaling: not computed\n")
            return
        kind = "diagonal" if scaling.blocks is None else "block-diagonal"
        for line in (
            f"optimal {kind} scaling: side {scaling.side}, method {scaling.method}",
            f"condition number {scaling.cond:.6g} (baseline {scaling.cond_baseline:.6g})",
            f"proven lower bound {scaling.lower_bound:.6g}, gap {100 * scaling.gap:.3g}%",
            scaling.status,
            f"set-ups {record.setups}, the last with {scaling.iterations} rounds "
            f"in {scaling.seconds:.3g} s",
        ):
            viewer.printfASCII(f"  {line}\n")

    def reset(self, pc: Any) -> None:
        renewal.forget(pc)
        self.scaling = None
        self.destroy(pc)

    def destroy(self, pc: Any) -> None:
        for factor in self._factors[:3]:
            if not callable(factor):
                factor.destroy()
        self._factors, self._ksp = (), None

    def _read_options(self, pc: Any) -> None:
        keywords = {**self._keywords, **settings.read_database(prefix_of(pc))}
        settings.core_options(keywords)
        self._keywords = keywords

    def _late(self, pc: Any) -> tuple[Any, ...]:
        """The factors for a context that is applied before any setUp or solve reached it."""
        self._prepare(pc, None, solving=True)
        return self._factors

    def _prepare(self, pc: Any, ksp: str | None, *, solving: bool) -> None:
        """`_renew`, with errors and warnings in the PC's options, and no rank left waiting."""
        with speaking_for(pc) as ranks:
            try:
                self._renew(pc, ksp, ranks, solving=solving)
            except ValueError as error:
                if not fails_as_block(pc, error):
                    raise
                spoilt = np.full(pc.getOperators()[1].getLocalSize()[1], np.inf)
                self._install(pc, spoilt, spoilt)

    def _renew(self, pc: Any, ksp: str | None, ranks: Processes, *, solving: bool) -> None:
        """Get the factors ready. Unless `solving`, the KSP is a guess."""
        amat, pmat = pc.getOperators()
        if not solving:
            self.destroy(pc)
            self.scaling = None
        self._read_options(pc)
        side = self._keywords.get("side")
        target = ksp_requirements.choose(amat, pmat, side, ksp, ranks)
        if solving and ksp is not None:
            ksp_requirements.check(target, amat, pmat, ksp, ranks)
        if 0 in target.mat.getSize():
            self._install(pc, np.ones(0), np.ones(0))
            return
        keywords = {**self._keywords, "side": target.side}
        try:
            if self._given is None:
                in_use = self.scaling is not None
                self.scaling = renewal.current_scaling(pc, target, keywords, ranks, in_use=in_use)
            else:
                self.scaling = renewal.adopt(pc, self._given, target, keywords, ranks)
                self._given = None
        except ValueError:
            undecided = not solving and ksp is None and side is None and is_square(pmat)
            if undecided and target.side == "symmetric" and is_nonsymmetric(pmat, ranks):
                return  # The solve will show whether this is LSQR or CGNE, or an error.
            raise
        if isinstance(self.scaling, BlockScaling):
            self.destroy(pc)
            self._factors = target.block_products(self.scaling)
        else:
            self._install(pc, *target.factors(self.scaling))
        pc.setFailedReason(pc.FailedReason.NOERROR)

    def _install(self, pc: Any, left: Any, right: Any) -> None:
        self.destroy(pc)
        pmat = pc.getOperators()[1]
        self._factors = tuple(pmat.createVecRight() for _ in range(3))
        for vector, values in zip(self._factors, (left * right, left, right), strict=True):
            vector.array_w[:] = values
        self._factors += self._factors[:1]


def _multiply(factor: Any, x: Any, y: Any) -> None:
    if callable(factor):
        factor(x.array_r, y.array_w)
    else:
        y.pointwiseMult(factor, x)


def _multiply_columns(factor: Any, X: Any, Y: Any) -> None:
    columns = X.getDenseArray(readonly=True)
    if callable(factor):
        factor(columns, Y.getDenseArray())
    else:
        Y.getDenseArray()[...] = scale_rows(factor.array_r, columns)
