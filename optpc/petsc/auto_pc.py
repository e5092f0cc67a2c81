"""The PETSc preconditioner with the least total time: block Jacobi where it pays, else Jacobi."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np

from optpc.blocks import checked_groups
from optpc.blocks.choice import checked_solves
from optpc.linalg.arrays import Array
from optpc.linalg.operators import Processes
from optpc.petsc import ksp_requirements, settings
from optpc.petsc.applying import Preconditioner
from optpc.petsc.block_choice import Setup, current_setup, describe
from optpc.petsc.context import Context
from optpc.petsc.ksp_requirements import Role, Target
from optpc.petsc.ranks import ranks_of
from optpc.petsc.reading import is_stored
from optpc.petsc.records import recall
from optpc.petsc.shell import is_square


class AutoPC(Context):
    """The preconditioner with the least total time, as a context for PETSc's ``-pc_type python``.

    Select it with ``-pc_python_type optpc.petsc.AutoPC`` wherever ``-pc_type jacobi`` works. Each
    rank groups its strongly coupled unknowns into small blocks and inverts those, or stays with
    Jacobi where that would not pay. Applying it needs no communication, and ``-ksp_view`` says
    what it chose and why. ``-pc_optpc_*`` options override the keywords.

    Parameters
    ----------
    solves : int
        How many systems will be solved with each matrix.
    blocks : int or array of int, optional
        Overrides the choice: the size of the largest block, or a label for each of this rank's
        unknowns.
    update : {"warm", "scratch", "keep"}
        When the values change: keep the groups and refactor, choose afresh, or change nothing.
    on_failure : {"diverge", "raise"}
        Whether a bad entry ends the solve with ``DIVERGED_PC_FAILED``, or raises an error.

    Attributes
    ----------
    blocks : ndarray or None
        The label of the block of each of this rank's unknowns, once the PC is set up.

    See Also
    --------
    optpc.AutoPreconditioner : The same for SciPy.
    OptimalPC : The lowest condition number, with a proof.

    Examples
    --------
    >>> import numpy as np
    >>> from petsc4py import PETSc
    >>> from optpc.petsc import AutoPC
    >>> pairs = np.kron(np.eye(50), [[1.0, 0.999], [0.999, 1.0]])
    >>> pc = PETSc.PC().createPython(context := AutoPC(blocks=4))
    >>> pc.setOperators(PETSc.Mat().createDense(100, array=pairs))
    >>> pc.setUp()
    >>> context.blocks[:6].tolist()
    [0, 0, 1, 1, 2, 2]
    """

    _options: ClassVar = {
        "solves": "1",
        "blocks": "chosen",
        "update": "warm",
        "on_failure": "diverge",
    }

    def __init__(
        self,
        *,
        solves: float = 1,
        blocks: Any = None,
        update: str = "warm",
        on_failure: str = "diverge",
    ) -> None:
        super().__init__(
            {"solves": solves, "blocks": blocks, "update": update, "on_failure": on_failure}
        )
        self._setup: Setup | None = None
        self._role: Role | None = None

    @property
    def blocks(self) -> Array | None:
        return self._setup.choice.inverse.groups.labels.copy() if self._setup else None

    def setFromOptions(self, pc: Any) -> None:
        self._role = None
        super().setFromOptions(pc)

    def _clear(self, pc: Any) -> None:
        self._setup = self._role = None
        super()._clear(pc)

    def _check(self, keywords: dict[str, Any]) -> None:
        settings.check_shared(keywords)
        checked_solves(keywords["solves"])
        if np.isscalar(keywords["blocks"]):
            checked_groups(keywords["blocks"], np.ones((1, 1)))

    def _serves(self, ksp: str) -> bool:
        # Block Jacobi is Hermitian wherever the matrix is.
        roles = {self._role, ksp_requirements.role_of(ksp)}
        return len(roles) == 1 or roles == {"inverse", "hermitian"}

    def _target(self, pc: Any, ksp: str | None, ranks: Processes, *, solving: bool) -> Target:
        amat, pmat = pc.getOperators()
        if solving and ksp != "cgls":
            ksp_requirements.require_square_pmat(pmat)
        target = ksp_requirements.choose(amat, pmat, None, ksp, ranks)
        # Under LSQR, Pmat stands for Aᴴ A. It serves if A has no entries, or else may spare work.
        pmat_serves = not is_stored(amat) or (is_stored(pmat) and not is_square(amat))
        if target.role == "squared" and pmat != amat and pmat_serves:
            target = Target(pmat, "symmetric")
        if target.side != "right":
            ksp_requirements.require_square_layout(target.mat, ranks)
        with ranks.failing_together():
            if (blocks := self._keywords["blocks"]) is not None and not np.isscalar(blocks):
                checked_groups(blocks, np.empty((0, target.mat.getLocalSize()[1])))
        return target

    def _build(self, pc: Any, target: Target, ranks: Processes, *, solving: bool) -> Preconditioner:
        in_use = self._setup is not None
        self._setup = self._role = None
        self._setup = current_setup(pc, target, self._keywords, ranks, in_use=in_use)
        self._role = target.role if is_square(pc.getOperators()[1]) else None
        return target.from_block_jacobi(self._setup.choice.inverse)

    def _describe(self, pc: Any) -> Iterator[str]:
        if (setup := recall(pc, Setup)) is None:
            yield "blocks or Jacobi: not chosen yet"
            return
        with ranks_of(pc.comm) as ranks:
            yield from describe(setup, ranks)
