"""What each KSP expects of its PC, and so which matrix to scale and which factors to apply."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from optpc.certificate import Side
from optpc.errors import warn
from optpc.linalg.arrays import Array
from optpc.petsc.matrices import Mat, acts_alike, is_gram, is_normal, is_square
from optpc.petsc.ranks import Ranks
from optpc.scaling import Scaling

NORMAL_EQUATIONS = ("lsqr", "cgne", "cgls")
_NEED_SYMMETRY = (
    *("cg", "groppcg", "pipecg", "pipecgrr", "pipelcg", "pipeprcg", "pipecg2", "fcg", "pipefcg"),
    *("cr", "pipecr", "minres", "symmlq", "nash", "stcg", "gltr", "qcg"),
)


@dataclass(frozen=True)
class Role:
    """`side` of `mat` is scaled. If `squared`, the PC stands for inv(Aᴴ A), else for inv(A)."""

    mat: Mat
    side: Side
    squared: bool = False

    def factors(self, scaling: Scaling) -> tuple[Array, Array]:
        """The left and right halves of the preconditioner."""
        if self.squared:
            return scaling.col, scaling.col
        return (np.ones_like(scaling.col) if self.side == "right" else scaling.row), scaling.col


def choose(amat: Mat, pmat: Mat, side: Side | None, ksp: str | None, ranks: Ranks) -> Role:
    """The role under a KSP of this type. While the type is not known, the matrices suggest it."""
    if ksp is None:
        least_squares = not is_square(amat) or (is_normal(pmat) and not is_normal(amat))
        ksp = "lsqr" if least_squares else None
    if ksp == "cgne":
        return Role(
            amat if is_normal(pmat) or is_gram(pmat, amat, ranks) else pmat, side or "right"
        )
    if ksp in NORMAL_EQUATIONS and side != "symmetric":
        return Role(amat, side or "right", squared=True)
    return Role(pmat, side or "symmetric")


def check(role: Role, amat: Mat, pmat: Mat, ksp: str, ranks: Ranks) -> None:
    """Refuse a set-up in which the KSP would get an operator that it does not expect."""
    name = ksp.upper()
    if ksp == "cgls":
        warn("CGLS never applies its preconditioner, so the scaling is unused. Use -ksp_type lsqr.")
    elif not is_square(pmat):
        raise ValueError(
            "Pmat is {} x {}, and PETSc applies a PC only if it is square. ".format(*pmat.getSize())
            + "For least squares use LSQR, with ksp.setOperators(A, "
            "PETSc.Mat().createNormalHermitian(A)), or MatCreateNormalHermitian in C."
        )
    elif ksp == "lsqr" and role.side == "symmetric":
        if is_square(amat) and acts_alike(amat, pmat, ranks):
            raise ValueError(
                "LSQR needs a preconditioner for the normal equations, but Pmat is A itself, and "
                'side="symmetric" would give one for A. Use side="right", or pass Aᴴ A as Pmat.'
            )
    elif ksp in NORMAL_EQUATIONS and role.side != "right":
        raise ValueError(
            f'{name} can scale only the columns of A, and side="{role.side}" scales its rows. '
            'Use side="right".'
        )
    elif ksp in _NEED_SYMMETRY and role.side in ("left", "right"):
        raise ValueError(
            f'{name} scales the rows and the columns alike, so it cannot use side="{role.side}". '
            'Use side="symmetric", or side="both" if A is indefinite.'
        )
