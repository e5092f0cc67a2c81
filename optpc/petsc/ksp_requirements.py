"""What each KSP expects of its PC, and so which matrix to scale and which factors to apply."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from optpc.blocks import BlockJacobi
from optpc.certificate import Side
from optpc.errors import warn
from optpc.linalg.operators import Processes
from optpc.matrices.checks import require_square
from optpc.petsc import applying
from optpc.petsc.applying import Preconditioner
from optpc.petsc.reading import is_normal
from optpc.petsc.shell import Mat, acts_alike, is_gram, is_square
from optpc.scaling import BlockScaling, Scaling
from optpc.spelling import option

NORMAL_EQUATIONS = ("lsqr", "cgne", "cgls")
_NEED_SYMMETRY = (
    *("cg", "groppcg", "pipecg", "pipecgrr", "pipelcg", "pipeprcg", "pipecg2", "fcg", "pipefcg"),
    *("cr", "pipecr", "minres", "symmlq", "nash", "stcg", "gltr", "qcg"),
)

Role = Literal["inverse", "hermitian", "positive", "squared", "applied twice"]
"""What the PC stands for. The first three are inv(A): as it comes, Hermitian, or positive definite
whatever the signs of A. The last two are inv(Aᴴ A), in one application or in two."""
_ROLES: dict[str | None, Role] = {
    **dict.fromkeys(_NEED_SYMMETRY, "hermitian"),
    "minres": "positive",
    "symmlq": "positive",
    "lsqr": "squared",
    "cgls": "squared",
    "cgne": "applied twice",
}


def role_of(ksp: str | None) -> Role:
    return _ROLES.get(ksp, "inverse")


@dataclass(frozen=True)
class Target:
    """`side` of `mat` is scaled, or if that is None the side that suits it."""

    mat: Mat
    side: Side | None
    role: Role = "inverse"
    guessed: bool = False
    """Whether the KSP is not known yet."""

    def from_scaling(self, scaling: Scaling) -> Preconditioner:
        signed = self.role in ("inverse", "hermitian")
        return self._without_signs(scaling).after(scaling.phases if signed else None)

    def _without_signs(self, scaling: Scaling) -> Preconditioner:
        squared, side = self.role == "squared", scaling.side
        if not isinstance(scaling, BlockScaling):
            row = np.ones_like(scaling.col) if side == "right" else scaling.row
            return applying.from_scales(scaling.col if squared else row, scaling.col)
        W = scaling.factor
        if squared or side == "symmetric":
            return applying.from_factor(W)
        if self.role != "inverse":
            return applying.hermitian_root(W)
        return applying.on_the_right(W) if side == "right" else applying.on_the_left(W)

    def from_block_jacobi(self, M: BlockJacobi) -> Preconditioner:
        twice, positive = self.role == "applied twice", self.role == "positive"
        if (diagonal := M.diagonal) is not None:
            diagonal = np.abs(diagonal) if positive else diagonal
            return applying.from_diagonal(np.sqrt(diagonal) if twice else diagonal)
        if twice:
            return applying.hermitian_root(M.blocks)
        if M.sign:
            return applying.from_factor(M.blocks, 1 if positive else M.sign)
        return applying.absolute_value(M.blocks) if positive else applying.from_inverse(M.blocks)


def choose(amat: Mat, pmat: Mat, side: Side | None, ksp: str | None, ranks: Processes) -> Target:
    """What to scale under a KSP of this type. Until that is known, the matrices suggest it."""
    if ksp is None:
        least_squares = not is_square(amat) or (is_normal(pmat) and not is_normal(amat))
        ksp = "lsqr" if least_squares else None
    role = role_of(ksp)
    if role == "applied twice":
        mat = amat if is_normal(pmat) or is_gram(pmat, amat, ranks) else pmat
        return Target(mat, side or "right", role)
    if role != "squared":
        return Target(pmat, side, role, guessed=ksp is None)
    return Target(pmat, side) if side == "symmetric" else Target(amat, side or "right", role)


def require_square_pmat(pmat: Mat) -> None:
    if not is_square(pmat):
        raise ValueError(
            "Pmat is {} x {}, and PETSc applies a PC only if it is square. ".format(*pmat.getSize())
            + "For least squares use LSQR, with ksp.setOperators(A, "
            "PETSc.Mat().createNormalHermitian(A)), or MatCreateNormalHermitian in C."
        )


def require_square_layout(mat: Mat, ranks: Processes) -> None:
    require_square(mat.getSize())
    if ranks.any(mat.getOwnershipRange() != mat.getOwnershipRangeColumn()):
        raise ValueError(
            "the rows and the columns of the matrix are split differently among the ranks. "
            "Give each rank as many of the one as of the other."
        )


def check(target: Target, amat: Mat, pmat: Mat, ksp: str, ranks: Processes) -> None:
    """Refuse a set-up in which the KSP would get an operator that it does not expect."""
    name, chosen, right = ksp.upper(), option("side", target.side), option("side", "right")
    if ksp == "cgls":
        warn("CGLS never applies its preconditioner, so the scaling is unused. Use -ksp_type lsqr.")
        return
    require_square_pmat(pmat)
    if ksp == "lsqr" and target.side == "symmetric":
        if is_square(amat) and acts_alike(amat, pmat, ranks):
            raise ValueError(
                "LSQR needs a preconditioner for the normal equations, but Pmat is A itself, and "
                f"{option('side', 'symmetric')} would give one for A. Use {right}, or pass A^H A "
                "as Pmat."
            )
    elif ksp in NORMAL_EQUATIONS and target.side != "right":
        raise ValueError(
            f"{name} can scale only the columns of A, and {chosen} scales its rows. Use {right}."
        )
    elif ksp in _NEED_SYMMETRY and target.side in ("left", "right"):
        raise ValueError(
            f"{name} scales the rows and the columns alike, so it cannot use {chosen}. Use "
            f"{option('side', 'symmetric')}, or {option('side', 'both')} if A is indefinite."
        )
