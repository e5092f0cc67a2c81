"""The PETSc preconditioner with the lowest condition number, and its proof."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, ClassVar

from optpc.linalg.operators import Processes
from optpc.petsc import ksp_requirements, renewal, settings
from optpc.petsc.applying import Preconditioner
from optpc.petsc.context import Context
from optpc.petsc.ksp_requirements import Target
from optpc.petsc.records import recall
from optpc.scaling import BlockScaling, Scaling


class OptimalPC(Context):
    """The optimal diagonal or block preconditioner, as a context for PETSc's ``-pc_type python``.

    Select it with ``-pc_python_type optpc.petsc.OptimalPC``, or build it and pass it to
    ``pc.setPythonContext``. It runs on any number of ranks.

    Parameters
    ----------
    scaling : Scaling, optional
        A finished scaling of the first matrix: all of it, or this rank's rows.
    **keywords
        Those of `optpc.optimal_scaling`. By default `side` is "right" under LSQR and CGNE, and
        otherwise the one that suits the matrix. ``-pc_optpc_*`` options override the keywords.
        With `blocks`, each rank groups its own unknowns, and labels are those of its own.
        There are three more. `update` says what to do when the matrix changes: "warm" starts
        from the last scaling, "scratch" starts afresh, and "keep" keeps the last one.
        ``monitor=True`` prints a line for each round. With ``on_failure="diverge"`` a matrix
        that cannot be scaled ends the solve with ``DIVERGED_PC_FAILED``, and raises no error.

    Attributes
    ----------
    scaling : Scaling or None
        This rank's rows of the scaling, once the PC is set up.

    See Also
    --------
    optpc.OptimalPreconditioner : The same for SciPy.
    AutoPC : The least total time.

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

    _options: ClassVar = {
        "side": "chosen",
        "blocks": "none",
        "rtol": "0.01",
        "objective": "condition",
        "method": "auto",
        "max_it": "none",
        "time_limit": "none",
        "shift": "none",
        "max_spread": "none",
        "cache": "false",
        "monitor": "false",
        "update": "warm",
        "on_failure": "raise",
    }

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
        super().__init__(keywords)
        self.scaling: Scaling | None = None
        self._given = scaling

    def setUp(self, pc: Any) -> None:
        self.scaling = None
        super().setUp(pc)

    def preSolve(self, pc: Any, ksp: Any, b: Any, x: Any) -> None:
        super().preSolve(pc, ksp, b, x)
        if self._ksp in ksp_requirements.NORMAL_EQUATIONS:
            renewal.warn_if_stale(pc, self._keywords)

    def reset(self, pc: Any) -> None:
        self.scaling = None
        super().reset(pc)

    def _check(self, keywords: dict[str, Any]) -> None:
        settings.core_options(keywords)

    def _target(self, pc: Any, ksp: str | None, ranks: Processes, *, solving: bool) -> Target:
        amat, pmat = pc.getOperators()
        target = ksp_requirements.choose(amat, pmat, self._keywords.get("side"), ksp, ranks)
        if solving and ksp is not None:
            ksp_requirements.check(target, amat, pmat, ksp, ranks)
        if self._given is not None:
            self._given = renewal.fitted(self._given, target, self._keywords, ranks)
        return target

    def _build(
        self, pc: Any, target: Target, ranks: Processes, *, solving: bool
    ) -> Preconditioner | None:
        keywords, in_use = self._keywords, self.scaling is not None
        if self._given is not None:
            self.scaling, self._given = self._given, None
            renewal.adopt(pc, self.scaling, target, keywords, ranks)
        else:
            self.scaling = renewal.current_scaling(
                pc, target, keywords, ranks, in_use=in_use, may_wait=target.guessed and not solving
            )
        return None if self.scaling is None else target.from_scaling(self.scaling)

    def _describe(self, pc: Any) -> Iterator[str]:
        scaling, record = self.scaling, recall(pc, renewal.Setup)
        if scaling is None or record is None:
            yield "optimal diagonal scaling: not computed"
            return
        kind = "diagonal" if scaling.blocks is None else "block-diagonal"
        yield f"optimal {kind} scaling: side {scaling.side}, method {scaling.method}"
        yield f"condition number {scaling.cond:.6g} (baseline {scaling.cond_baseline:.6g})"
        yield f"proven lower bound {scaling.lower_bound:.6g}, gap {100 * scaling.gap:.3g}%"
        yield scaling.status
        yield (
            f"set-ups {record.setups}, the last with {scaling.iterations} rounds "
            f"in {scaling.seconds:.3g} s"
        )
